"""Running parts one after another, and storing each as soon as it ends."""

from __future__ import annotations

import argparse
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from importlib import import_module
from pathlib import Path

from benchmarks import records
from benchmarks.common import Tables, in_process
from benchmarks.markdown import table

Job = Callable[[], Tables]


def part(name: str, quick: bool) -> Tables:
    return import_module(f"benchmarks.{name}").run(quick)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="small sizes; not to be quoted")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="where the JSON goes; by default benchmarks/results, or nowhere after a trial run",
    )


def folder_for(parser: argparse.ArgumentParser, out: Path | None, *, trial: bool) -> Path | None:
    """Where to store a run. A trial, such as a quick run, never replaces the published results."""
    if out is None:
        return None if trial else records.RESULTS
    if trial and out.resolve() == records.RESULTS.resolve():
        parser.error("only a full run with the default settings goes there; name another folder")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {out}: {error.strerror}")
    return out


def run(jobs: Mapping[str, Job], folder: Path | None, *, quick: bool) -> dict[str, records.Record]:
    """The records of the jobs that succeed. Each has its own process, which contains a crash."""
    done = {}
    for name, job in jobs.items():
        print(f"\n## {name}", flush=True)
        record = {"quick": quick, "code": records.code(), "machine": records.machine()}
        record["date"], start = datetime.now(UTC).date().isoformat(), time.perf_counter()
        try:
            tables = records.plain(in_process(job))
            record |= {"seconds": round(time.perf_counter() - start), "tables": tables}
            if records.source_digest() != record["code"]["sources"]:
                print(f"pec_denoiser was edited while {name} ran.", file=sys.stderr)
                record["code"]["uncommitted"] = True
            if folder:
                records.write(record, folder / f"{name}.json")
            for key, rows in tables.items():
                if key != "errors":  # Those of each single run are stored, but too many to read.
                    print(f"\n{table(rows)}")
        except Exception:
            traceback.print_exc()
        else:
            done[name] = record
            print(f"\n{name} took {record['seconds']} s.", flush=True)
    return done


def finish(jobs: Mapping[str, Job], done: Mapping[str, records.Record], *, quick: bool) -> None:
    """Exit with an error if any job failed."""
    if quick:
        print("\nThis was a quick run. Do not quote it.")
    if failed := [name for name in jobs if name not in done]:
        sys.exit(f"Failed, and not stored: {', '.join(failed)}. The causes are printed above.")
