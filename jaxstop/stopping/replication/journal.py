"""The checkpoint file of `replicate` and `select`, which has one line of JSON for each run.

The first line is a header. A line with the key "fingerprint" identifies the model that made a
scenario's runs, and version 1 of the format has no such lines. From version 3, a run may have
"pooled" outputs, each stored as little-endian 64-bit floats in base 64.

New runs are appended, so if the process is killed, at most the last line is incomplete.
"""

import base64
import copy
import json
import math
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

from ...console.messages import warn
from ...results import storage
from ...user_code.fingerprint import Fingerprint
from .outputs import UNDEFINED, Outputs, pooled_in, values_in

FORMAT, FORMAT_VERSION = "jaxstop replications", 3
_OPENING = json.dumps({"format": FORMAT})[:-1].encode()
# The operating system keeps written data even if the process is killed. Syncing to the disk only
# guards against a power cut, so it is done at most this often.
_SECONDS_BETWEEN_SYNCS = 1.0
# Each scenario's first seed is run twice. The second run is stored under this index.
REPEAT = -1

# A run is identified by its replication's index and its scenario's name, which is None for a single
# model.
Key = tuple[int, str | None]


class Provenance(NamedTuple):
    """A record of which model made a scenario's runs, so that a later call can detect edits."""

    fingerprint: Fingerprint
    # The outputs that gave different values when one seed was run twice.
    erratic: list[str]


class StoredRuns(NamedTuple):
    """The contents of a checkpoint file of `replicate` or `select`."""

    seed: int
    confidence: float
    runs: dict[Key, Outputs]
    scenarios: list[str | None]
    # The length of the file in bytes, up to the end of its last complete line.
    length: int
    version: int
    provenances: dict[str | None, Provenance]
    # The output that holds each run's likelihood ratio.
    ratio: str | None


def is_journal(path: str | os.PathLike[str]) -> bool:
    """Return whether a file begins like a checkpoint of `replicate` or `select`."""
    with Path(path).expanduser().open("rb") as file:
        return file.read(len(_OPENING)) == _OPENING


def _run(line: dict[str, Any]) -> tuple[Key, Outputs]:
    """Return a run's (replication, scenario) key and its outputs, from a parsed checkpoint line."""
    outputs = {
        name: x if x is None or x == UNDEFINED or isinstance(x, bool) else float(x)
        for name, x in line["outputs"].items()
    }
    for name, text in line.get("pooled", {}).items():
        outputs[name] = values_in(base64.b64decode(text, validate=True)).tobytes()
    scenario = line["scenario"]
    return (int(line["run"]), None if scenario is None else str(scenario)), outputs


def _line_of_run(key: Key, outputs: Outputs) -> dict[str, Any]:
    """Return the dict that stores one run as JSON. NaN and infinity become strings."""
    kept = {
        name: str(x) if isinstance(x, float) and not math.isfinite(x) else x
        for name, x in outputs.items()
    }
    pooled = {name: base64.b64encode(outputs[name]).decode() for name in pooled_in(outputs)}
    line = {"run": key[0], "scenario": key[1], "outputs": kept | dict.fromkeys(pooled)}
    return line | {"pooled": pooled} if pooled else line


def _provenance(line: dict[str, Any]) -> tuple[str | None, Provenance]:
    """Return a scenario's name and its model's fingerprint, from a parsed line of JSON."""
    found = {str(name): str(text) for name, text in line["fingerprint"].items()}
    return line["scenario"], Provenance(found, list(map(str, line["erratic"])))


def read(path: str | os.PathLike[str]) -> StoredRuns:
    """Read a checkpoint file, ignoring an incomplete last line."""
    if not is_journal(path):
        raise ValueError(f"{path} is not a checkpoint of replicate or select.")
    whole = Path(path).expanduser().read_bytes().rpartition(b"\n")[0]
    try:
        header, *lines = map(json.loads, filter(bytes.strip, whole.splitlines()))
        if not (newer := header["version"] > FORMAT_VERSION):
            runs = dict(_run(line) for line in lines if "fingerprint" not in line)
            made_by = dict(_provenance(line) for line in lines if "fingerprint" in line)
            names = list(dict.fromkeys([*header["scenarios"], *(name for _, name in runs)]))
            settings = int(header["seed"]), float(header["confidence"])
            length, ratio = len(whole) + 1, header.get("likelihood_ratio")
            stored = StoredRuns(*settings, runs, names, length, header["version"], made_by, ratio)
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        raise storage.damaged(path, error) from None
    if newer:
        raise ValueError(
            f"{path} has format version {header['version']}, and this release of jaxstop reads "
            f"only versions up to {FORMAT_VERSION}. Upgrade jaxstop to read it."
        )
    return stored


class Journal:
    """A study's finished runs, kept in memory and, after `keep_in`, in a checkpoint file too."""

    def __init__(
        self, seed: int, confidence: float, scenarios: list[str | None], ratio: str | None
    ) -> None:
        self._header: dict[str, Any] = {"format": FORMAT, "version": FORMAT_VERSION, "seed": seed}
        self._header |= {
            "confidence": confidence,
            "scenarios": scenarios,
            "likelihood_ratio": ratio,
        }
        self.runs: dict[Key, Outputs] = {}
        self.provenances: dict[str | None, Provenance] = {}
        self.path: Path | None = None
        self._unwritten: list[dict[str, Any]] = []
        self._length, self._synced, self._warned, self._outdated = 0, 0.0, False, False

    def keep_in(self, path: str | os.PathLike[str]) -> None:
        """Use this file as the checkpoint: load any runs that it has, or else create it."""
        file = storage.checkpoint_path(path)
        if not file.exists() or not file.stat().st_size:
            storage.write_text(file, _text([self._header]))
        try:
            stored = read(file)
            if stored.seed != self._header["seed"]:
                raise ValueError(
                    f"{path} was made with seed={stored.seed}, but this call has "
                    f"seed={self._header['seed']}. To continue from its runs, pass "
                    f"seed={stored.seed}."
                )
            if stored.ratio not in (None, self._header["likelihood_ratio"]):
                raise ValueError(
                    f"{path} was made with likelihood_ratio={stored.ratio!r}, and its runs must be "
                    "weighted by that output. To continue from them, pass "
                    f"likelihood_ratio={stored.ratio!r} again."
                )
        except ValueError as error:
            raise ValueError(
                f"The checkpoint cannot be used. {error} The file was left as it is. To start "
                "afresh, pass another path as checkpoint=."
            ) from None
        self.path, self._length, self.runs = file, stored.length, stored.runs | self.runs
        self.provenances = stored.provenances | self.provenances
        self._header |= {"confidence": stored.confidence, "scenarios": stored.scenarios}
        self._outdated = (
            stored.version < FORMAT_VERSION or stored.ratio != self._header["likelihood_ratio"]
        )
        self.write()

    def _lines(self) -> list[dict[str, Any]]:
        """Return every line of the file after the header: the fingerprints, and then the runs."""
        made_by = [{"scenario": k, **found._asdict()} for k, found in self.provenances.items()]
        return [*made_by, *(_line_of_run(*run) for run in self.runs.items())]

    def copy(self) -> "Journal":
        """Return a copy that has all the runs, and is not yet attached to a file."""
        twin = copy.copy(self)
        twin.path, twin._unwritten = None, self._lines()
        return twin

    def add(self, key: Key, outputs: Outputs) -> None:
        self.runs[key] = outputs
        self._append(_line_of_run(key, outputs))

    def keep_only(self, runs: dict[Key, Outputs]) -> None:
        """Discard every run except the given ones, and rewrite the file."""
        self.runs, self._outdated = dict(runs), True
        self._unwritten = [self._header]  # any line will do, since the whole file is written
        self.write()

    def attribute(self, scenario: str | None, provenance: Provenance) -> None:
        """Record which model made a scenario's runs, unless the same record is already there."""
        if self.provenances.get(scenario) != provenance:
            self.provenances[scenario] = provenance
            self._append({"scenario": scenario, **provenance._asdict()})

    def _append(self, line: dict[str, Any]) -> None:
        if self.path is not None:
            self._unwritten.append(line)
            self.write()

    def write(self) -> bool:
        """Write any new lines to the file, and return whether the file has every run.

        A failure to write gives one warning, and does not stop the study.
        """
        if self.path is None or not self._unwritten:
            return self.path is not None
        try:
            # The file or its folder may have been removed since the last line was written.
            if self._outdated or not self.path.exists() or self.path.stat().st_size < self._length:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                storage.write_text(self.path, text := _text([self._header, *self._lines()]))
                self._length, self._outdated = 0, False
            else:
                with self.path.open("r+b") as file:
                    file.seek(self._length)
                    file.write((text := _text(self._unwritten)).encode())
                    file.truncate()
                    if time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
                        os.fsync(file.fileno())
                        self._synced = time.monotonic()
        except OSError as error:
            if not self._warned:
                self._warned = True
                warn(
                    f"The checkpoint {self.path} could not be written ({error}). The study "
                    "continues, but its new runs will be lost if the process is killed. Check the "
                    "disk's free space and the file's permissions. Writing is tried again after "
                    "every run."
                )
            return False
        self._length, self._unwritten = self._length + len(text), []
        return True


def _text(lines: list[dict[str, Any]]) -> str:
    return "".join(json.dumps(line, allow_nan=False) + "\n" for line in lines)
