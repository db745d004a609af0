"""Converting a `Monitor` that an earlier release pickled to the present format.

- Format 1 holds private objects, whose attributes are read here. It stores the state of the
  compiled loop (the "lanes") as a list of arrays without names.
- Format 2 is plain data, as the present format is, but holds less for the checks of the output.
- Format 3 holds a sample of the values with their hashes and sums, from which the present summaries
  are built.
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
    """Convert a pickled monitor's state to the present format, and drop its version number.

    Format 4 needs no conversion, because format 5 only adds attributes for which `Monitor` has
    defaults.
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
    """Convert one output's state from pickle format 3 to 4, turning samples into summaries."""
    job = {name: value for name, value in output["job"].items() if name != "explains"}
    if run := output["run"]:
        sections = [
            [_summary(column, **sample).state() for column in range(sample["values"].shape[1])]
            for sample in run["samples"]
        ]
        run = run | {"summaries": sections}
    return output | {"job": job, "run": run}


def _summary(column: int, room: int, start: float, time: float, **old: Any) -> RunSummary:
    """Build the `RunSummary` of one output column from the sample that pickle format 3 stored."""
    values, times = old["values"][:, [column]], old["times"]
    if old["stride"] == 1:
        run = Observations(values, None if times is None else times[:, 0])
        return RunSummary.empty(start, room, timed=times is not None).extended(run, time)
    marks = np.vstack([np.zeros(2), old["marks"], old["latest"]])
    durations, sums = np.diff(marks, axis=0)[: -(-old["count"] // old["mark_stride"])].T
    # Format 3 kept sums and hashes only for the first output. It did not track extreme values or
    # how long a value stayed unchanged, so those tallies start empty.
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
    """Convert one output's state from pickle format 2 to format 3."""
    output, model = dict(output), dict(output["job"]["model"])
    model.pop("walkers", None)
    if run := output.pop("feed"):
        tests = run.get("screen") or {}
        fault = tests.get("opening_fault")
        run = run | {"samples": _samples(run, tests), "verdict": None, "earlier_fault": fault}
    return output | {"job": output["job"] | {"model": model}, "run": run}


def _samples(run: dict[str, Any], tests: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the samples of values that pickle format 3 needs, from a run stored in format 2.

    Format 2 kept only the first chain's values, and only while they were few. The list is empty if
    the values were not kept, or if there are several chains.
    """
    if not (tests.get("opening") and run["lanes"]) or run.get("other_buffers"):
        return []
    values, end = Observations(**tests["opening"]), run["screened_until"]
    times = None if values.durations is None else values.durations[:, None]
    span = {"start": end - values.time, "time": end}
    return [span | {"room": ROOM, "stride": 1, "values": values.values, "times": times}]


def _output(job: Any, feed: Any, chunks: Any, values: Any, durations: Any, **rest: Any) -> Any:
    """Convert the attributes of one output's object in pickle format 1 to a dict in format 2."""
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
    """Convert the attributes of a run's object in pickle format 1 to a dict in format 2."""
    tape, pilot = vars(tapes[0]), rest["_pilot"]
    stored_count, start = tape["count"] - tape["first"], tape["start_time"]
    # If all the values are still stored, the rule is run on them again from the start, so that the
    # result includes every correction made since that release.
    resumes = tape["first"] > 0 and result is None
    return {
        "tier": design,
        "pilot": pilot and pilot.columns,
        "result": result and result.columns,
        "buffer": {
            "first": tape["first"],
            "start_time": start,
            "values": tape["_values"][:stored_count],
            "ends": tape["_ends"][:stored_count],
        },
        "lanes": _named_lanes(job.but(warmup=rest["warmup"]), rest["_lanes"]) if resumes else None,
    }


def _former_place(path: jax.tree_util.KeyPath) -> int:
    """Return the key that sorts the rule's state arrays into the order of pickle format 1.

    In that format the accumulators (the running sums) came last, in the order listed here.
    """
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
    """Return the rule's state arrays by name, given the unnamed list from pickle format 1."""
    run = HostRun(job, job.design(0))
    paths = [path for path, _ in jax.tree.leaves_with_path(run.layout())]
    names = map(jax.tree_util.keystr, sorted(paths, key=_former_place))
    lanes = dict(zip(names, arrays, strict=False))
    if "Steps" in run.design.plan.accumulators:
        lanes |= _step_sums(lanes, arrays[-1], float(run.design.plan.precision.magnitude))
    return lanes


def _step_sums(lanes: dict[str, Any], squares: np.ndarray, magnitude: float) -> dict[str, Any]:
    """Approximate the running sums that a monitor in pickle format 1 lacks, and warn of it.

    These are the number of observations, and the sums of products that involve their durations.
    Format 1 used the elapsed time as the number of observations, and did not store the squares of
    the durations. The missing sums are filled in as if the durations had been exponential.
    """
    warn(
        "This Monitor was pickled by a release that mistook the elapsed time for the number of "
        "observations. It will count correctly from here on. The pickle lacks the spread of the "
        "earlier durations, so they are assumed to have been exponential. To avoid that "
        "approximation, start a new Monitor."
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
