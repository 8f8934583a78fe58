"""Error at equal shots against other mitigation tools: `python -m benchmarks.compare`.

Needs the extra `peers`. Every method gets the same inputs, 100,000 sampled shots a run, and the
exact noise, for which no shot is charged. True values come from `qiskit.quantum_info`.

The peers are qiskit-mitigation (PEC, and ZNE by gate folding and by PEA) and qiskit-addon-pna.
They get the observable's light cone only, in gates that they take and with the same noisy channel.
Each tries a grid of settings on pilot runs, judged against the true values, and keeps the best.
Pilots cost no shots and have their own inputs and seeds; where a task has a single input, the
peers are thus tuned on the very answer. Ours runs with its defaults. "PNA limit" is no package's
output: it is what PNA would reach with unlimited classical time, computed on our engine.

One shortcut makes this affordable. The peers' own code makes their programs, observables and (but
for PNA, which has no estimator) estimates. Their shots, however, are drawn from the exact
distribution of the circuit averaged over its randomisations. That equals, in distribution, running
a fresh randomisation for every shot, which is the peers' best case and more than a device allows.
benchmarks/comparison/mitigation.py has the formulas, and tests/test_comparison.py checks them
against the peers run end to end on Aer.

The tasks named "imperfect-…" have neither that shortcut nor the exact noise. Each run is on another
chip of `pec_denoiser.imperfect`, and every method pays for its own calibration out of the same
shots and circuits. See benchmarks/comparison/rehearsal.py.
"""

from __future__ import annotations

import argparse
import functools
import json
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from benchmarks.comparison.scoring import Candidate, Effort, errors_of, select
from benchmarks.comparison.table import markdown, scored
from benchmarks.comparison.tasks import REHEARSALS, TASKS, Task, draw_cases
from pec_denoiser._util.threads import thread_count

FULL = Effort(cases=80, pilots=(8, 20, 40), stride=1, error_terms=500, pna_work=60_000_000)
QUICK = Effort(cases=6, pilots=(3,), stride=6, error_terms=30, pna_work=600_000, chips=2)
PEERS = ("qiskit-mitigation", "qiskit-addon-pna", "qiskit-noise-learning")
PACKAGES = ("pec-denoiser", *PEERS, "qiskit", "qiskit-aer")
_THREADS = ("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS")

Method = Callable[[Task, Effort], Iterable[Candidate]]


def methods() -> dict[str, tuple[str, Method]]:
    """Each row's side and its candidates. The peers are imported here, once known to exist."""
    from benchmarks.comparison import absorption, mitigation, ours

    return {
        "no mitigation": ("none", absorption.unmitigated),
        "PEC": ("peer", mitigation.pec),
        "ZNE, gate folding": ("peer", mitigation.folding),
        "ZNE, PEA": ("peer", mitigation.pea),
        "PNA": ("peer", absorption.pna),
        "PNA limit": ("limit", absorption.limit),
        **{
            f"ours, {method}": ("ours", functools.partial(ours.denoised, method))
            for method in ("sampled", "folded", "auto")
        },
    }


def measure(task: Task, method: str, effort: Effort, seed: int) -> dict[str, Any]:
    """One row: a method's errors on a task, with the setting that did best on the pilots."""
    side, make = methods()[method]
    candidates = list(make(task, effort))
    pilots = draw_cases(task, sum(effort.pilots) * (len(candidates) > 1), seed, pilot=True)
    chosen = select(candidates, pilots, effort.pilots)
    errors, shots = errors_of(chosen, draw_cases(task, effort.cases, seed))
    if shots > effort.shots:
        raise RuntimeError(f"{method} took {shots:,} shots of {effort.shots:,}")
    return {
        "method": method,
        "side": side,
        "setting": chosen.setting,
        "settings_tried": len(candidates),
        "shots": shots,
        "seconds": chosen.seconds,
        "errors": errors.tolist(),
    }


@functools.cache
def _task(name: str) -> Task:
    return TASKS[name]()


def _rows(name: str, method: str | None, effort: Effort, seed: int) -> list[dict[str, Any]]:
    """One method's row. Those on an imperfect device share their learning, and come together."""
    from benchmarks.comparison import rehearsal

    if method is None:
        rows = list(rehearsal.rows(REHEARSALS[name](), effort, seed))
    else:
        rows = [measure(_task(name), method, effort, seed)]
    print(f"finished {name}: {method or 'all methods'}", file=sys.stderr, flush=True)
    return rows


def _described(name: str, effort: Effort) -> dict[str, Any]:
    if name in REHEARSALS:
        runs = f"imperfect chips, with at most {effort.circuits:,} circuits a run."
        return {"description": REHEARSALS[name]().description, "random_inputs": False, "runs": runs}
    task = _task(name)
    runs = "random product inputs." if task.random_inputs else "seeds on its own input."
    return {"description": task.description, "random_inputs": task.random_inputs, "runs": runs}


def compare(names: list[str], effort: Effort, seed: int) -> dict[str, dict[str, Any]]:
    """Every row of the named tasks. Each core runs one row at a time, on one thread."""
    workers = thread_count()
    os.environ.update(dict.fromkeys(_THREADS, "1"))
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        pending = {
            name: [
                pool.submit(_rows, name, method, effort, seed)
                for method in (methods() if name in TASKS else [None])
            ]
            for name in names
        }
        return {
            name: _described(name, effort)
            | {"rows": scored([row for part in parts for row in part.result()])}
            for name, parts in pending.items()
        }
    finally:
        pool.shutdown(cancel_futures=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--quick", action="store_true", help="few runs and settings, and no heisenberg-32"
    )
    parser.add_argument(
        "--only",
        action="append",
        choices=[*TASKS, *REHEARSALS],
        metavar="TASK",
        help="one of %(choices)s",
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every error here")
    parser.add_argument("--seed", type=int, default=0, help="picks the inputs and the shots")
    parser.add_argument("--chips", type=int, help="the runs of each task on an imperfect device")
    arguments = parser.parse_args()
    if arguments.chips is not None and arguments.chips < 2:
        parser.error("an error bar needs two chips or more")
    if arguments.seed < 0:
        parser.error("the seed cannot be negative")
    if arguments.json and (arguments.json.is_dir() or not arguments.json.parent.is_dir()):
        parser.error(f"cannot write to {arguments.json}")
    try:
        versions = {package: version(package) for package in PACKAGES}
    except PackageNotFoundError as error:
        parser.error(f"{error.name} is missing. Install it with: pip install -e '.[peers]'")

    effort = QUICK if arguments.quick else FULL
    effort = effort._replace(chips=arguments.chips or effort.chips)
    usual = [
        name for name in (*TASKS, *REHEARSALS) if not (arguments.quick and name == "heisenberg-32")
    ]
    tasks = compare(list(dict.fromkeys(arguments.only or usual)), effort, arguments.seed)
    print(markdown(tasks))
    print("\n" + ", ".join(f"{package} {number}" for package, number in versions.items()) + ".")
    if arguments.quick:
        print("\nA quick run hardly tunes the peers. Do not quote it.")
    if arguments.json:
        record = {"versions": versions, "effort": effort._asdict(), "seed": arguments.seed}
        arguments.json.write_text(json.dumps(record | {"tasks": tasks}, indent=1) + "\n")


if __name__ == "__main__":
    main()
