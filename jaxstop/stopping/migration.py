"""Reading monitors that were pickled in an earlier format.

Format 1 holds private objects, whose attributes are read here, and a lane's arrays by position.
Format 2 is plain data like the present one, but kept less for the checks. Format 3 kept a sample of
the values, their hashes and their sums, from which the summaries are made.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..console.messages import warn
from ..execution.host_run import HostRun
from ..execution.job import Job
from ..inference.run_summary import ROOM, RunSummary, Tallies
from ..inference.sample import Sample
from ..inference.stretch_hashes import StretchHashes
from ..inference.tallies import Segments
from ..inputs.observations import Observations, read_chunk


def upgraded_monitor(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state in the present format, and without its version.

    Format 5 only adds attributes, for which the class has defaults.
    """
    state = dict(state)
    version = state.pop("version")
    if version < 3:
        state["_outputs"] = state.pop("_watches")
    if version == 1:
        state["_outputs"] = [_output(**vars(output)) for output in state["_outputs"]]
    if version < 3:
        state["_outputs"] = list(map(_from_format_2, state["_outputs"]))
    if version < 4:
        state["_outputs"] = list(map(_from_format_3, state["_outputs"]))
    return state


def _from_format_3(output: dict[str, Any]) -> dict[str, Any]:
    job = {name: value for name, value in output["job"].items() if name != "explains"}
    if run := output["run"]:
        sections = [
            [_summary(column, **sample).state() for column in range(sample["values"].shape[1])]
            for sample in run["samples"]
        ]
        run = run | {"summaries": sections}
    return output | {"job": job, "run": run}


def _summary(column: int, room: int, start: float, time: float, **old: Any) -> RunSummary:
    values, times = old["values"][:, [column]], old["times"]
    if old["stride"] == 1:
        run = Observations(values, None if times is None else times[:, 0])
        return RunSummary.empty(start, room, timed=times is not None).extended(run, time)
    marks = np.vstack([np.zeros(2), old["marks"], old["latest"]])
    durations, sums = np.diff(marks, axis=0)[: -(-old["count"] // old["mark_stride"])].T
    # Only the first output had sums and hashes. Holds and extremes are counted from here on.
    origins = np.full(len(sums), values.mean() if column else values[0, 0])
    tallies = dataclasses.replace(
        Tallies.empty(room),
        segments=Segments(origins, sums * (column == 0), durations, old["mark_stride"]),
        hashes=StretchHashes() if column else StretchHashes(**old["stretch_hashes"], prefix=0),
        is_binary=bool(np.isin(values, (0, 1)).all()),
    )
    entries = values if times is None else np.hstack([values, times])
    return RunSummary(start, time, Sample(room, entries, old["count"], old["stride"]), tallies)


def _from_format_2(output: dict[str, Any]) -> dict[str, Any]:
    output, model = dict(output), dict(output["job"]["model"])
    model.pop("walkers", None)
    if run := output.pop("feed"):
        tests = run.get("screen") or {}
        fault = tests.get("opening_fault")
        run = run | {"samples": _samples(run, tests), "verdict": None, "earlier_fault": fault}
    return output | {"job": output["job"] | {"model": model}, "run": run}


def _samples(run: dict[str, Any], tests: dict[str, Any]) -> list[dict[str, Any]]:
    """Format 2 kept the first chain's values, for as long as they were few."""
    if not (tests.get("opening") and run["lanes"]) or run.get("other_buffers"):
        return []
    values, end = Observations(**tests["opening"]), run["screened_until"]
    times = None if values.durations is None else values.durations[:, None]
    span = {"start": end - values.time, "time": end}
    return [span | {"room": ROOM, "stride": 1, "values": values.values, "times": times}]


def _output(job: Any, feed: Any, chunks: Any, values: Any, durations: Any, **rest: Any) -> Any:
    job = job if feed is None else feed.job
    listed = [read_chunk(values, durations or None)] if values else []
    return {
        "subject": rest["subject"],
        "job": vars(job) | {"model": vars(job.model)},
        "layout": rest["layout"],
        "waiting": [vars(chunk) for chunk in (*chunks, *listed)],
        "feed": feed and _run(**vars(feed)),
    }


def _run(job: Job, design: int, tapes: Any, result: Any, **rest: Any) -> dict[str, Any]:
    tape, pilot = vars(tapes[0]), rest["_pilot"]
    held, start = tape["count"] - tape["first"], tape["start_time"]
    # A path that is still whole is run again, and so gets every correction.
    resumes = tape["first"] > 0 and result is None
    return {
        "tier": design,
        "pilot": pilot and pilot.columns,
        "result": result and result.columns,
        "buffer": {
            "first": tape["first"],
            "start_time": start,
            "values": tape["_values"][:held],
            "ends": tape["_ends"][:held],
        },
        "lanes": _named_lanes(job.but(warmup=rest["warmup"]), rest["_lanes"]) if resumes else None,
    }


def _former_place(path: jax.tree_util.KeyPath) -> int:
    """Accumulators came last, in this order."""
    order: tuple[str, ...] = (
        "MicroBatches",
        "Cycles",
        "Extremes",
        "fine Ladder",
        "variance UserAccumulator",
    )
    order += ("Ladder", "Squares", "Steps", "target UserAccumulator")
    return order.index(path[1].key) if path[0].name == "accumulators" else -1


def _named_lanes(job: Job, arrays: list[np.ndarray]) -> dict[str, np.ndarray]:
    run = HostRun(job, job.design(0))
    paths = [path for path, _ in jax.tree.leaves_with_path(run.layout())]
    names = map(jax.tree_util.keystr, sorted(paths, key=_former_place))
    lanes = dict(zip(names, arrays, strict=False))
    if "Steps" in run.design.plan.accumulators:
        lanes |= _step_sums(lanes, arrays[-1], float(run.design.plan.precision.magnitude))
    return lanes


def _step_sums(lanes: dict[str, Any], squares: np.ndarray, magnitude: float) -> dict[str, Any]:
    """Format 1 took time for the number of observations, and kept no squares of durations."""
    warn(
        "This Monitor comes from a release that mistook time for the number of observations. It "
        "goes on correctly, but takes the durations seen so far to have been exponential."
    )
    clock, time = lanes[".clock"], np.maximum(lanes[".clock"] - lanes[".warmup"], 0)
    total = lanes[".total.sum"] / 2.0 ** np.floor(np.log2(magnitude))
    rows = [np.concatenate([squares, total[:, None]], 1), np.concatenate([total, [time]])[None]]
    duration = clock / lanes[".path"]
    return {
        ".rule": np.zeros(1),
        ".check": time + duration,
        ".accumulators['Steps'].held": np.zeros(1),
        ".accumulators['Steps'].count": np.round(time / duration),
        ".accumulators['Steps'].products": 2 * duration * np.concatenate(rows),
    }
