"""Saving a study's finished replications as it goes, and taking them up again."""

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
# Writing may take no more than this share of the study's time.
_WRITING_SHARE = 0.05
# Seconds before each new attempt: a virus scanner or a reader lets go of a file soon.
_PAUSES = (0.05, 0.2, 0.75)
# These follow from the other settings, by formulas that a later release may correct.
_DERIVED = ("expected_time", "variance", "method", "pieces")

# Runs some replications of one row, wherever the study's own are run.
Runner = Callable[[int, np.ndarray], Generator[Outcomes]]


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], kind: str) -> None:
        self._path, self._kind = storage.checkpoint_path(path), kind
        self._due, self._failing, self._warned = 0.0, False, False
        self._saved: object = None
        self._fingerprints: list[Fingerprint] = []

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {self._path} belongs to another study: {reason}. It was left as it is. "
            "Repeat the call that made it, or name another file."
        )

    def resume(
        self, fresh: list[RowData], rows: Sequence[tuple[Job, Design]], run: Runner
    ) -> list[RowData]:
        """The stored replications that this release repeats, under today's settings."""
        self._fingerprints = [fingerprint(job.pieces) for job, _ in rows]
        if not self._path.exists():
            return fresh
        try:
            stored = storage.read(self._path)
        except ValueError as error:
            raise ValueError(f"checkpoint {error} It was left as it is.") from None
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
                # An edit or a correction may touch only a few replications.
                parts = run(index, old.finished())
            with contextlib.closing(parts):
                repeats = not len(old.finished()) or probes.all_repeat(old, parts)
            if repeats:
                rows_data[index] = dataclasses.replace(old, settings=new.settings)
            elif earlier or old.settings["rule"] != new.settings["rule"]:  # an oracle's n* moved
                oracle_of = new.settings.get("oracle_of")
                again.append(f"row {index}" if oracle_of is None else f"row {oracle_of}'s oracle")
            else:
                raise self._refusal(
                    "its replications do not repeat, so a function or a parameter has changed"
                    + (f" ({edits})" if edits else "")
                    + ("" if release == __version__ else f", or it needs jaxstop {release}")
                )
        # An oracle's row must be as long as the row that it stands beside.
        for row_data in rows_data:
            row_data.extend_to(max(map(len, stored.rows_data)))
        if _finished(rows_data) < _finished(stored.rows_data):
            self._set_aside(release, again)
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
        """Each row's stored data. Oracles' rows follow from σ², so they may come and go."""
        asked = [old for old in stored.rows_data if not _is_oracle(old)]
        if stored.kind != self._kind or len(asked) != sum(not _is_oracle(new) for new in fresh):
            raise self._refusal(f"it has {len(asked)} {stored.kind} row(s)")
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
                    raise self._refusal(f"its {name} is {old.settings.get(name)}, not {value}")
            matches.append(old)
        return matches

    def _set_aside(self, release: str, again: list[str]) -> None:
        """The copy is on disk before the first write, so a kill at any moment loses nothing."""
        copy = _keep_copy(self._path, re.sub(r"[^\w.]", "", release)[:20])
        warn(
            f"checkpoint {self._path} was written by jaxstop {release}, and {__version__} does not "
            "repeat all of it: a result has been corrected, or a function of yours has changed. "
            f"The old file is kept as {copy}."
            + (f" These start again, counting from 0: {', '.join(again)}." if again else "")
        )

    def begin(self, rows_data: list[RowData]) -> None:
        """A new file that cannot be made is an error now, while no work can be lost."""
        if not self._path.exists() and (error := self._write(rows_data, _PAUSES)):
            raise error
        self.save(rows_data)

    def save(self, rows_data: list[RowData], *, now: bool = False) -> None:
        """Writes if it is time to. The study goes on if that fails."""
        if time.monotonic() < self._due and not now:
            return
        error = self._write(rows_data, () if self._failing else _PAUSES)
        if error and not self._warned:
            self._warned = True
            warn(
                f"checkpoint {self._path} could not be written ({error}). The study goes on, and "
                "will keep trying."
            )

    def finish(self, rows_data: list[RowData], ending: BaseException | None = None) -> None:
        """The last write. Its failure hides neither the table nor what ended the study."""
        if error := self._write(rows_data, _PAUSES):
            message = (
                f"checkpoint {self._path} could not be written ({error}), so it lacks the latest "
                "replications."
            )
            if ending is None:
                warn(f"{message} The table is complete: keep it with its save method.")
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
    """Beside `path`, under a name that is free or already holds the same bytes."""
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
    """None for a saved table, or an earlier release's checkpoint."""
    with contextlib.suppress(LookupError, TypeError, AttributeError):
        place = [row is row_data for row in stored.rows_data].index(True)
        return {name: str(text) for name, text in stored.content["fingerprints"][place].items()}
    return None


def _numbers(release: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d{1,9}", release)[:3]]


def _is_oracle(row_data: RowData) -> bool:
    return "oracle_of" in row_data.settings


def _settings(rows_data: list[RowData]) -> list[dict[str, object]]:
    return [row_data.settings for row_data in rows_data]


def _finished(rows_data: list[RowData]) -> int:
    return sum(len(row_data.finished()) for row_data in rows_data)


def _progress(rows_data: list[RowData]) -> object:
    """It changes whenever there is something new to write."""
    return _finished(rows_data), [row_data.settings["truth"] for row_data in rows_data]


def _same(old: object, new: object, earlier: bool) -> bool:
    if earlier and isinstance(old, str) and isinstance(new, str) and is_tagged(new, old):
        return True  # release 0.1 did not tell duplicate labels apart
    # Closed forms may differ in their last digit between versions of SciPy.
    if isinstance(new, list | float) and type(old) is type(new) and np.shape(old) == np.shape(new):  # type: ignore[arg-type]
        return bool(np.allclose(old, new, rtol=1e-14, atol=0))  # type: ignore[arg-type]
    return old == new
