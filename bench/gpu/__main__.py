"""Compile each workload for an A100, with no device, and count what it would do there.

Exits with 1 if the counter miscounts a program whose traffic is known, if a program holds a serial
loop, or if --against-record finds a count that is a quarter worse.
"""

import argparse
import json
import os
import shlex
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"

from bench import flags, machine, report
from bench.gpu import known_programs, on_cpu, record, tables
from bench.gpu.counts import SAMPLE, compile_seconds, count, jobs


def _options(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.gpu", description=__doc__)
    add, sizes = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("--workload", nargs="+", choices=jobs(), default=list(jobs()))
    small = f"the counts at {record.REPLICATIONS} replications"
    sizes("--replications", nargs="+", type=int, default=[1000, 32768])
    sizes("--record", action="store_true", help=f"write {small} to {record.PATH.name}")
    sizes("--against-record", action="store_true", help=f"compare {small} with those recorded")
    add("--sample", type=int, default=SAMPLE, help=f"replications to follow (default: {SAMPLE})")
    add("--json", action="store_true", help="print a list of objects in place of the tables")
    add("--cpu-runs", type=Path, metavar="FOLDER", help="keep the CPU's runs here, and reuse them")
    flags.add_docs(parser)
    options = parser.parse_args(argv)
    flags.check_docs(parser, options, "gpu")
    if options.record or options.against_record:
        options.replications = [record.REPLICATIONS]
    if min(options.replications) < 256:
        parser.error("--replications must be at least 256, or a serial loop would not show")
    if options.sample < 2:
        parser.error("--sample must be at least 2, for the shortest replication and the longest")
    if options.cpu_runs and not options.cpu_runs.is_dir():
        parser.error(f"--cpu-runs must be a folder that exists, not {options.cpu_runs}")
    return options


def main(argv: Sequence[str]) -> int:
    options, rows = _options(argv), []
    # This also starts the compiler, so that the first workload's compile time is like the others'.
    faults = known_programs.miscounted()
    for replications in options.replications:
        for name in options.workload:
            print(f"counting {name} at {replications:,}", file=sys.stderr)
            cpu = on_cpu.run(name, replications, options.cpu_runs)
            found = count(jobs()[name], cpu.times, cpu.warmups, options.sample)
            rows.append(tables.row(name, found, cpu, compile_seconds(jobs()[name], replications)))
            faults += [f"{name} has a serial loop: {loop}." for loop in found.serial_loops]
            if options.against_record:
                faults += record.regressions(rows[-1], record.read())
    text = (
        "The table below counts the work that each workload would do on an A100 of 40 GB. It was "
        f"made by `{shlex.join(['python', '-m', 'bench.gpu', *argv])}`, with JAX "
        f"{metadata.version('jax')}. The processor that ran this command was {machine.cpu_name()} "
        f"(usable cores: {machine.usable_cores()}).\n\n{tables.markdown(rows)}"
    )
    print(json.dumps(rows, indent=2) if options.json else text)
    if faults:
        print(*faults, sep="\n", file=sys.stderr)
        return 1
    if options.record:
        record.write(rows)
    if options.docs:
        page = options.docs.read_text("utf-8")
        options.docs.write_text(report.splice(page, text, "gpu"), "utf-8")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
