"""Checkpoint files, which save a study's finished replications so that the study can resume."""

import contextlib
import dataclasses
import filecmp
import itertools
import os
import re
import shutil
import time
from collections.abc import Callable, Generator, Sequence
from pathlib import Path

import numpy as np

from ..components.labels import is_tagged
from ..console.messages import warn
from ..results import storage
from ..results.outcomes import Outcomes
from ..results.row_data import RowData
from ..user_code.fingerprint import Fingerprint, contrast, fingerprint, is_unchanged
from ..version import __version__
from . import probes
from .job import Design, Job
from .local import run_replications

_SECONDS_BETWEEN_WRITES = 1.0
# Writes are spaced out so that they take at most this fraction of the study's running time.
_WRITING_SHARE = 0.05
# The seconds to wait before each retry of a failed write. A virus scanner or another reader usually
# releases the file quickly.
_PAUSES = (0.05, 0.2, 0.75)
# These settings are not compared when a study resumes. They are computed from the other settings,
# by formulas that a later release may correct.
_DERIVED = ("expected_time", "variance", "method", "pieces")

# A function that takes a row's index and some replication numbers, and runs those replications in
# the same place as the rest of the study (locally, or in its executor).
Runner = Callable[[int, np.ndarray], Generator[Outcomes]]


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], kind: str) -> None:
        self._path, self._kind = storage.checkpoint_path(path), kind
        self._due, self._failing, self._warned = 0.0, False, False
        self._saved: object = None
        self._fingerprints: list[Fingerprint] = []

    def _refusal(self, reason: str) -> ValueError:
        """Build the error for a checkpoint file that another study wrote.

        `reason` is one or more whole sentences that say how the two studies differ.
        """
        return ValueError(
            f"The checkpoint {self._path} belongs to another study, so this call cannot continue "
            f"from it. {reason} The file was left as it is. To continue the stored study, repeat "
            "the call that made it. To start a new study, pass another file name as checkpoint=."
        )

    def resume(
        self, fresh: list[RowData], rows: Sequence[tuple[Job, Design]], run: Runner
    ) -> list[RowData]:
        """Return each row's data, filled with the saved replications that can be reused.

        `fresh` holds the empty data of the current call's rows. Saved replications are reused only
        if running them again gives the same results. If neither jaxstop nor the user's code has
        changed, only the shortest few are run again. If a row's results differ, the row starts
        afresh when an earlier release wrote the file, and otherwise a ValueError is raised.
        """
        self._fingerprints = [fingerprint(job.components) for job, _ in rows]
        if not self._path.exists():
            return fresh
        try:
            stored = storage.read(self._path)
        except ValueError as error:
            raise ValueError(f"The checkpoint {error} The file was left as it is.") from None
        release = str(stored.versions.get("jaxstop"))
        earlier = _numbers(release) < _numbers(__version__)
        matches = self._match(stored, fresh, rows, earlier)
        rows_data, again = list(fresh), []
        for index, (old, new) in enumerate(zip(matches, fresh, strict=True)):
            if old is None:
                continue
            now, then = self._fingerprints[index], _fingerprint_of(old, stored) or {}
            edits = contrast(now, then, "is {} and was {}")
            if release == __version__ and is_unchanged(now, then):
                parts = run_replications(*rows[index], probes.shortest(old), 1)
            else:
                # A change to the user's code or to jaxstop may affect only a few replications, so
                # all of them are run again.
                parts = run(index, old.finished())
            with contextlib.closing(parts):
                repeats = not len(old.finished()) or probes.all_repeat(old, parts)
            if repeats:
                rows_data[index] = dataclasses.replace(old, settings=new.settings)
            elif earlier or old.settings["rule"] != new.settings["rule"]:
                # The rule can differ only in an oracle row, whose optimal run length has changed.
                oracle_of = new.settings.get("oracle_of")
                again.append(
                    f"row {index}" if oracle_of is None else f"the run at n* for row {oracle_of}"
                )
            else:
                reason = (
                    "Running its replications again gave different results, so a function or a "
                    "parameter has changed."
                )
                if edits:
                    reason += f" Among the things that your functions use, {edits}."
                if release != __version__:
                    reason += (
                        f" The cause may also be that jaxstop {release} wrote the file, and this "
                        f"is jaxstop {__version__}."
                    )
                raise self._refusal(reason)
        # An oracle row is paired with a risk row, so both must have the same number of
        # replications.
        for row_data in rows_data:
            row_data.extend_to(max(map(len, stored.rows_data)))
        if _finished(rows_data) < _finished(stored.rows_data):
            self._back_up_and_warn(release, again)
        elif release == __version__ and stored.content == self._content():
            unchanged = _settings(rows_data) == _settings(stored.rows_data)
            self._saved = _progress(rows_data) if unchanged else None
        return rows_data

    def _content(self) -> dict[str, list[Fingerprint]]:
        return {"fingerprints": self._fingerprints}

    def _match(
        self,
        stored: storage.Stored,
        fresh: list[RowData],
        rows: Sequence[tuple[Job, Design]],
        earlier: bool,
    ) -> list[RowData | None]:
        """Return the saved data for each row of the current call, or None where there is none.

        Raise a ValueError if the file holds another kind of study, another number of rows or other
        settings. Oracle rows (the fixed-length runs that a risk study adds when σ² is known) are
        exempt, since a release may add or drop them.
        """
        asked = [old for old in stored.rows_data if not _is_oracle(old)]
        if stored.kind != self._kind or len(asked) != sum(not _is_oracle(new) for new in fresh):
            raise self._refusal(
                f"It holds a {stored.kind} study with {len(asked)} row(s), and this call is a "
                f"{self._kind} study with {sum(not _is_oracle(new) for new in fresh)} row(s)."
            )
        oracles = {old.settings["oracle_of"]: old for old in stored.rows_data if _is_oracle(old)}
        in_order, matches = iter(asked), list[RowData | None]()
        for new, (job, _) in zip(fresh, rows, strict=True):
            if _is_oracle(new):
                matches.append(oracles.get(new.settings["oracle_of"]))
                continue
            old, derived = next(in_order), set(_DERIVED)
            if earlier:
                derived |= {"sections", "truth"} if job.truth is None else {"sections"}
            for name, value in new.settings.items():
                if name not in derived and not _same(old.settings.get(name), value, earlier):
                    raise self._refusal(
                        f"In the file, {name} is {old.settings.get(name)}, not {value} as in this "
                        "call."
                    )
            matches.append(old)
        return matches

    def _back_up_and_warn(self, release: str, again: list[str]) -> None:
        """Copy the checkpoint file, and warn that some of its replications will not be reused.

        `again` names the rows that start afresh. The copy is on disk before the checkpoint is
        overwritten, so nothing is lost if the process is killed.
        """
        copy = _keep_copy(self._path, re.sub(r"[^\w.]", "", release)[:20])
        message = (
            f"The checkpoint {self._path} was written by jaxstop {release}, and jaxstop "
            f"{__version__} does not reproduce all of its replications. Either jaxstop has "
            "corrected a result, or one of your functions has changed. The replications that "
            f"differ will not be used, and the old file is kept as {copy}."
        )
        if again:
            message += f" These rows, numbered from 0, start again: {', '.join(again)}."
        warn(message)

    def begin(self, rows_data: list[RowData]) -> None:
        """Write the checkpoint at the start of a study, and raise if the file cannot be created.

        An error at this point costs nothing, because no replication has run yet.
        """
        if not self._path.exists() and (error := self._write(rows_data, _PAUSES)):
            raise error
        self.save(rows_data)

    def save(self, rows_data: list[RowData], *, now: bool = False) -> None:
        """Write the checkpoint if the next write is due, or at once if `now` is true.

        A failed write does not stop the study. Only the first failure gives a warning.
        """
        if time.monotonic() < self._due and not now:
            return
        error = self._write(rows_data, () if self._failing else _PAUSES)
        if error and not self._warned:
            self._warned = True
            warn(
                f"The checkpoint {self._path} could not be written ({error}). The study goes on "
                "and will keep trying to write it, but until that succeeds an interruption would "
                "lose the latest replications. Check that the disk has space and that the file "
                "is writable."
            )

    def finish(self, rows_data: list[RowData], ending: BaseException | None = None) -> None:
        """Write the checkpoint for the last time, and report a failure without raising it.

        `ending` is the exception that ended the study, if there was one. A failed write is added to
        that exception as a note. After a study that finished, a failed write is a warning.
        """
        if error := self._write(rows_data, _PAUSES):
            message = (
                f"The checkpoint {self._path} could not be written ({error}), so it lacks the "
                "latest replications."
            )
            if ending is None:
                warn(
                    f"{message} The study finished, and the returned table is complete. To keep "
                    "the results, call table.save(path) with a path that can be written."
                )
            else:
                ending.add_note(message)

    def _write(self, rows_data: list[RowData], pauses: Sequence[float]) -> Exception | None:
        if _progress(rows_data) == self._saved:
            return None
        stored = storage.Stored(self._kind, rows_data, storage.current_versions(), self._content())
        for pause in (0, *pauses):
            time.sleep(pause)
            began, failure = time.monotonic(), None
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)  # if it has been removed
                storage.write(self._path, stored)
            except (OSError, MemoryError) as error:
                failure = error
            else:
                self._saved = _progress(rows_data)
                break
        spent = time.monotonic() - began
        self._due = began + max(_SECONDS_BETWEEN_WRITES, spent / _WRITING_SHARE)
        self._failing = failure is not None
        return failure


def _keep_copy(path: Path, release: str) -> Path:
    """Copy a checkpoint to a name such as `study.jaxstop-0.3.0.npz`, and return the copy's path.

    No file is overwritten. An identical copy is reused, and otherwise the name gets a number.
    """
    for number in itertools.count(1):
        tag = release if number == 1 else f"{release}-{number}"
        copy = path.with_name(f"{path.stem}.jaxstop-{tag}{path.suffix}")
        try:
            file = copy.open("xb")
        except FileExistsError:
            if copy.is_file() and not copy.samefile(path) and filecmp.cmp(path, copy, False):
                break
            continue
        try:
            with file, path.open("rb") as source:
                shutil.copyfileobj(source, file)
                file.flush()
                os.fsync(file.fileno())
        except BaseException:
            copy.unlink()
            raise
        break
    return copy


def _fingerprint_of(row_data: RowData, stored: storage.Stored) -> Fingerprint | None:
    """Return the saved fingerprint of the user's code for one row, or None if the file has none.

    Saved tables, and checkpoints from early releases, hold no fingerprints.
    """
    with contextlib.suppress(LookupError, TypeError, AttributeError):
        place = [row is row_data for row in stored.rows_data].index(True)
        return {name: str(text) for name, text in stored.content["fingerprints"][place].items()}
    return None


def _numbers(release: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d{1,9}", release)[:3]]


def _is_oracle(row_data: RowData) -> bool:
    """Return whether this row is a risk study's benchmark, which runs for the best fixed length."""
    return "oracle_of" in row_data.settings


def _settings(rows_data: list[RowData]) -> list[dict[str, object]]:
    return [row_data.settings for row_data in rows_data]


def _finished(rows_data: list[RowData]) -> int:
    return sum(len(row_data.finished()) for row_data in rows_data)


def _progress(rows_data: list[RowData]) -> object:
    """Return a value that changes whenever the rows have new results to write."""
    return _finished(rows_data), [row_data.settings["truth"] for row_data in rows_data]


def _same(old: object, new: object, earlier: bool) -> bool:
    if earlier and isinstance(old, str) and isinstance(new, str) and is_tagged(new, old):
        return True  # Release 0.1 did not add tags to duplicate labels.
    # Closed forms may differ in their last digit between versions of SciPy.
    if isinstance(new, list | float) and type(old) is type(new) and np.shape(old) == np.shape(new):  # type: ignore[arg-type]
        return bool(np.allclose(old, new, rtol=1e-14, atol=0))  # type: ignore[arg-type]
    return old == new
