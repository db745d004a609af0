"""The checkpoint of `replicate`: a line of JSON for each finished run, after a header line.

A line with a "fingerprint" says which model made a scenario's runs; version 1 had none.
From version 3 a run may have "pooled" outputs, each as little-endian 64-bit numbers in base 64.
Lines are only ever added, so a kill at any moment can tear no more than the last.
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
# The system keeps what was written through a kill. Only a power cut needs the disk to have it.
_SECONDS_BETWEEN_SYNCS = 1.0
# The number under which the second run of a scenario's first seed is kept.
REPEAT = -1

# A replication's number, and a scenario's name; None if there is only one.
Key = tuple[int, str | None]


class Provenance(NamedTuple):
    """Of a scenario's runs."""

    fingerprint: Fingerprint
    # The outputs that do not repeat.
    erratic: list[str]


class StoredRuns(NamedTuple):
    seed: int
    confidence: float
    runs: dict[Key, Outputs]
    scenarios: list[str | None]
    # The bytes that hold whole lines.
    length: int
    version: int
    provenances: dict[str | None, Provenance]
    # The output that holds each run's likelihood ratio.
    ratio: str | None


def is_journal(path: str | os.PathLike[str]) -> bool:
    with Path(path).expanduser().open("rb") as file:
        return file.read(len(_OPENING)) == _OPENING


def _run(line: dict[str, Any]) -> tuple[Key, Outputs]:
    outputs = {
        name: x if x is None or x == UNDEFINED or isinstance(x, bool) else float(x)
        for name, x in line["outputs"].items()
    }
    for name, text in line.get("pooled", {}).items():
        outputs[name] = values_in(base64.b64decode(text, validate=True)).tobytes()
    scenario = line["scenario"]
    return (int(line["run"]), None if scenario is None else str(scenario)), outputs


def _line_of_run(key: Key, outputs: Outputs) -> dict[str, Any]:
    """JSON has no NaN or infinity, so those are text."""
    kept = {
        name: str(x) if isinstance(x, float) and not math.isfinite(x) else x
        for name, x in outputs.items()
    }
    pooled = {name: base64.b64encode(outputs[name]).decode() for name in pooled_in(outputs)}
    line = {"run": key[0], "scenario": key[1], "outputs": kept | dict.fromkeys(pooled)}
    return line | {"pooled": pooled} if pooled else line


def _provenance(line: dict[str, Any]) -> tuple[str | None, Provenance]:
    found = {str(name): str(text) for name, text in line["fingerprint"].items()}
    return line["scenario"], Provenance(found, list(map(str, line["erratic"])))


def read(path: str | os.PathLike[str]) -> StoredRuns:
    if not is_journal(path):
        raise ValueError(f"{path} is not a checkpoint of replicate.")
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
            f"{path} has format version {header['version']}, and this jaxstop reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxstop."
        )
    return stored


class Journal:
    """The finished runs, in memory and, once `keep_in` is called, in a file."""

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
        """Take up what the file holds, or else begin it."""
        file = storage.checkpoint_path(path)
        if not file.exists() or not file.stat().st_size:
            storage.write_text(file, _text([self._header]))
        try:
            stored = read(file)
            if stored.seed != self._header["seed"]:
                raise ValueError(f"{path} was made with seed={stored.seed}.")
            if stored.ratio not in (None, self._header["likelihood_ratio"]):
                raise ValueError(f"{path} was made with likelihood_ratio={stored.ratio!r}.")
        except ValueError as error:
            raise ValueError(
                f"checkpoint {error} It was left as it is. Name another file."
            ) from None
        self.path, self._length, self.runs = file, stored.length, stored.runs | self.runs
        self.provenances = stored.provenances | self.provenances
        self._header |= {"confidence": stored.confidence, "scenarios": stored.scenarios}
        self._outdated = (
            stored.version < FORMAT_VERSION or stored.ratio != self._header["likelihood_ratio"]
        )
        self.write()

    def _lines(self) -> list[dict[str, Any]]:
        made_by = [{"scenario": k, **found._asdict()} for k, found in self.provenances.items()]
        return [*made_by, *(_line_of_run(*run) for run in self.runs.items())]

    def copy(self) -> "Journal":
        """With every run, and no file yet."""
        twin = copy.copy(self)
        twin.path, twin._unwritten = None, self._lines()
        return twin

    def add(self, key: Key, outputs: Outputs) -> None:
        self.runs[key] = outputs
        self._append(_line_of_run(key, outputs))

    def keep_only(self, runs: dict[Key, Outputs]) -> None:
        self.runs, self._outdated = dict(runs), True
        self._unwritten = [self._header]  # any line will do, since the whole file is written
        self.write()

    def attribute(self, scenario: str | None, provenance: Provenance) -> None:
        if self.provenances.get(scenario) != provenance:
            self.provenances[scenario] = provenance
            self._append({"scenario": scenario, **provenance._asdict()})

    def _append(self, line: dict[str, Any]) -> None:
        if self.path is not None:
            self._unwritten.append(line)
            self.write()

    def write(self) -> bool:
        """Whether the file now has every run. The study goes on if it does not."""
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
                warn(f"checkpoint {self.path} could not be written ({error}). The runs go on.")
            return False
        self._length, self._unwritten = self._length + len(text), []
        return True


def _text(lines: list[dict[str, Any]]) -> str:
    return "".join(json.dumps(line, allow_nan=False) + "\n" for line in lines)
