"""Error at equal shots against other mitigation tools: `python -m benchmarks.compare`.

Needs the extra `peers`. Every method gets the same inputs, 100,000 sampled shots a run, and the
exact noise, for which no shot is charged. True values come from `qiskit.quantum_info`.

The peers are qiskit-mitigation (PEC, and ZNE by gate folding and by PEA) and qiskit-addon-pna.
They get the observable's light cone only, in gates that they take and with the same noisy channel.
Each tries a grid of settings on pilot runs, judged against the true values, and keeps the best.
Pilots cost no shots and have their own inputs and seeds; where a task has a single input, the
peers are thus tuned on the very answer. Ours is not tuned. "Converged PNA" is no package's output:
it is PNA with unlimited classical time, computed on our engine. It counts as a peer.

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
from collections.abc import Callable, Iterable
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from benchmarks import records, runner
from benchmarks.common import OURS, Row, Tables, side_by_side
from benchmarks.comparison.scoring import Candidate, Effort, errors_of, scored, select
from benchmarks.comparison.tasks import REHEARSALS, TASKS, Task, draw_cases

FULL = Effort(cases=80, pilots=(8, 20, 40), stride=1, error_terms=500, pna_work=60_000_000)
QUICK = Effort(4, (2,), 12, error_terms=30, pna_work=60_000, shots=20_000, chips=2, circuits=200)
NAMES = (*REHEARSALS, *TASKS)
PEERS = ("qiskit-mitigation", "qiskit-addon-pna", "qiskit-noise-learning")
#: The PNA package takes minutes on the Heisenberg ring, and is still far from converged.
_PACKAGE, _TOO_DEEP_FOR_IT = "PNA package", ("heisenberg-neel", "heisenberg-16", "heisenberg-32")

Method = Callable[[Task, Effort], Iterable[Candidate]]


def methods() -> dict[str, tuple[str, Method]]:
    """Each row's side and its candidates. The peers are imported here, once known to exist."""
    from benchmarks.comparison import absorption, mitigation, ours

    return {
        "no mitigation": ("none", absorption.unmitigated),
        _PACKAGE: ("peer", absorption.pna),
        "converged PNA": ("peer", absorption.limit),
        "ZNE by PEA": ("peer", mitigation.pea),
        "ZNE by folding": ("peer", mitigation.folding),
        "PEC": ("peer", mitigation.pec),
        **{f"ours, {name}": ("ours", partial(ours.denoised, how)) for name, how in OURS.items()},
    }


def measure(task: Task, method: str, effort: Effort, seed: int) -> Row:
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


def _measure_named(name: str, method: str, effort: Effort, seed: int) -> Row:
    """For a worker, which builds the task itself: a simulator need not survive pickling."""
    return measure(TASKS[name](), method, effort, seed)


def _missing_peer() -> str | None:
    try:
        for package in PEERS:
            version(package)
    except PackageNotFoundError as error:
        return f"{error.name} is missing. Install it with: pip install -e '.[peers]'"
    return None


def compare(name: str, effort: Effort, seed: int) -> Tables:
    """One task: what it is, a row for each method, and the error of every single run."""
    if missing := _missing_peer():
        raise RuntimeError(missing)
    if name in REHEARSALS:
        from benchmarks.comparison import rehearsal

        chain, seeds = REHEARSALS[name](), range(seed * effort.chips, (seed + 1) * effort.chips)
        chips = side_by_side(partial(rehearsal.on_chip, chain, effort, each) for each in seeds)
        rows, description = rehearsal.rows(chips), chain.description
        runs = f"{effort.chips} imperfect chips, with at most {effort.circuits:,} circuits and "
    else:
        task = TASKS[name]()
        chosen = [m for m in methods() if m != _PACKAGE or name not in _TOO_DEEP_FOR_IT]
        rows = side_by_side(partial(_measure_named, name, m, effort, seed) for m in chosen)
        inputs = "random product inputs" if task.random_inputs else "seeds on the one input"
        runs, description = f"{effort.cases} {inputs}, with ", task.description
    facts = {
        "task": description[0].upper() + description[1:],
        "runs": f"{runs}{effort.shots:,} shots a run",
        "seed": seed,
    }
    errors = [{"method": row["method"], "errors": row["errors"]} for row in rows]
    return {"task": [facts], "methods": scored(rows), "errors": errors}


def jobs(names: Iterable[str], effort: Effort, seed: int = 0) -> dict[str, runner.Job]:
    return {f"compare-{name}": partial(compare, name, effort, seed) for name in names}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    runner.add_options(parser)
    parser.add_argument(
        "--only", action="append", choices=NAMES, metavar="TASK", help="one of %(choices)s"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write all tasks here")
    parser.add_argument("--seed", type=int, default=0, help="picks the inputs and the shots")
    parser.add_argument("--chips", type=int, help="the runs of each task on an imperfect device")
    given = parser.parse_args()
    if given.chips is not None and given.chips < 2:
        parser.error("an error bar needs two chips or more")
    if given.seed < 0:
        parser.error("the seed cannot be negative")
    if given.json and (given.json.is_dir() or not given.json.parent.is_dir()):
        parser.error(f"cannot write to {given.json}")
    if missing := _missing_peer():
        parser.error(missing)

    effort = QUICK if given.quick else FULL
    effort = effort._replace(chips=given.chips or effort.chips)
    folder = runner.folder_for(parser, given.out, trial=effort != FULL or given.seed != 0)
    chosen = jobs(given.only or NAMES, effort, given.seed)
    done = runner.run(chosen, folder, quick=given.quick)
    if given.json:
        records.write({"effort": effort._asdict(), "seed": given.seed, "tasks": done}, given.json)
    runner.finish(chosen, done, quick=given.quick)


if __name__ == "__main__":
    main()
