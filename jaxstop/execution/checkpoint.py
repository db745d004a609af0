"""Saving a study's finished replications as it goes, and taking them up again."""

import os
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..job import Design, Job
from ..results import storage
from ..results.ledger import Ledger
from .local import replicate

_SECONDS_BETWEEN_WRITES = 1.0
# Writing may take no more than this share of the study's time.
_WRITING_SHARE = 0.05
_PROBES = 4
# These follow from the other settings, by formulas that a later release may correct.
_DERIVED = ("expected_time", "variance")


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], kind: str) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        storage.check_destination(path)
        self._path, self._kind = Path(path).expanduser(), kind
        self._due, self._saved = 0.0, -1

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {self._path} belongs to another study: {reason}. It was left as it is. "
            "Repeat the call that made it, or name another file."
        )

    def resume(self, fresh: list[Ledger], rows: Sequence[tuple[Job, Design]]) -> list[Ledger]:
        if not self._path.exists():
            return fresh
        try:
            stored = storage.read(self._path)
        except ValueError as error:
            raise ValueError(f"checkpoint {error} It was left as it is.") from None
        if stored.kind != self._kind or len(stored.ledgers) != len(fresh):
            raise self._refusal(f"it has {len(stored.ledgers)} {stored.kind} row(s)")
        for old, new in zip(stored.ledgers, fresh, strict=True):
            for name, value in new.settings.items():
                if name not in _DERIVED and not _same(old.settings.get(name), value):
                    raise self._refusal(f"its {name} is {old.settings.get(name)}, not {value}")
        for ledger, (job, design) in zip(stored.ledgers, rows, strict=True):
            self._probe(ledger, job, design)
        self._saved = _finished(stored.ledgers)
        return stored.ledgers

    def _probe(self, ledger: Ledger, job: Job, design: Design) -> None:
        """Names cannot tell two users' functions apart, so repeat the shortest replications."""
        done = np.flatnonzero(ledger.columns["status"] >= 0)
        if not len(done):
            return
        shortest = np.sort(done[np.argsort(ledger.columns["costs"][done], kind="stable")[:_PROBES]])
        for batch in replicate(job, design, shortest, 1):
            old, new = ledger.columns, batch.columns
            # Another processor may round differently, by a tiny share of the error.
            slack = 1e-4 * np.nan_to_num(new["standard_errors"], posinf=0)[:, None]
            same = np.isclose(
                new["estimates"], old["estimates"][batch.replications], 1e-15, slack, True
            )
            if not same.all() or not all(
                np.allclose(new[name], old[name][batch.replications], 1e-5, 0, True)
                for name in ("times", "half_widths")
            ):
                raise self._refusal(
                    "its replications do not repeat, so a function or a parameter has changed"
                )

    def save(self, ledgers: list[Ledger], *, only_if_due: bool = False) -> None:
        began = time.monotonic()
        if (only_if_due and began < self._due) or _finished(ledgers) == self._saved:
            return
        storage.write(self._path, storage.Stored(self._kind, ledgers, storage.current_versions()))
        spent = time.monotonic() - began
        self._saved = _finished(ledgers)
        self._due = began + max(_SECONDS_BETWEEN_WRITES, spent / _WRITING_SHARE)


def _finished(ledgers: list[Ledger]) -> int:
    return sum(int((ledger.columns["status"] >= 0).sum()) for ledger in ledgers)


def _same(old: object, new: object) -> bool:
    """Closed forms may differ in their last digit between versions of SciPy."""
    if isinstance(new, list | float) and type(old) is type(new) and np.shape(old) == np.shape(new):  # type: ignore[arg-type]
        return bool(np.allclose(old, new, rtol=1e-14, atol=0))  # type: ignore[arg-type]
    return old == new
