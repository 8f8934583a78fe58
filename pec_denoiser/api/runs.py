"""Runs that live in a directory: started in one process, and finished in any other."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser.api.choice import choose
from pec_denoiser.api.further import recipe_for
from pec_denoiser.api.options import Options
from pec_denoiser.api.planning import Plan
from pec_denoiser.api.record import Record
from pec_denoiser.api.request import Request
from pec_denoiser.api.results import Result
from pec_denoiser.api.schedule import Schedule
from pec_denoiser.denoiser.table import Denoiser
from pec_denoiser.errors import InputError, MitigationWarning
from pec_denoiser.execution.aer import run_on_aer
from pec_denoiser.execution.delivery import Confirm
from pec_denoiser.execution.directory import MANIFEST, RunDirectory
from pec_denoiser.sampling.design import with_shots
from pec_denoiser.tasks import using


class Run:
    """A run directory. `submit` makes one, and `Run(directory)` opens it in any process."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self._record = Record(RunDirectory(directory))

    def __repr__(self) -> str:
        return f"Run({str(self._record.directory)!r})"

    @property
    def directory(self) -> Path:
        return self._record.directory.path

    @property
    def denoiser(self) -> Denoiser:
        """The denoiser that the run uses."""
        return self._record.denoiser

    def status(self) -> dict[str, Any]:
        """How far the run is, as `pec-denoiser status --json` prints it. Changes nothing."""
        record, directory = self._record, self._record.directory
        experiment = record.recipe.experiment
        done = int(directory.shots_done(experiment).sum())
        state = "running" if directory.busy else "interrupted"
        state = "cancelled" if directory.cancelled else state
        return {
            "state": "finished" if done == experiment.shots else state,
            "backend": record.manifest.backend["name"],
            "shots": experiment.shots,
            "shots_collected": done,
            "jobs": [],
        }

    def collect(self, wait: bool = True, *, confirm: Confirm = None) -> Result:
        """Get the shots that are still missing, and return the result."""
        record, directory = self._record, self._record.directory
        with directory.locked():
            if wait:
                self._simulate()
            result = record.recipe.estimate(record.counts())
            directory.write("result.json", result.to_dict(), indent=1)
        return result

    def cancel(self) -> None:
        """Stop the run. Shots already taken are kept."""
        self._record.directory.cancelled = True

    def add_shots(self, shots: int, *, confirm: Confirm = None) -> None:
        """Take `shots` more shots with the same denoiser. `collect` then counts old and new."""
        record, directory = self._record, self._record.directory
        if isinstance(shots, bool) or not isinstance(shots, Real) or shots % 1 or shots < 1:
            raise InputError(f"The shots to add must be a whole number above 0, not {shots!r}.")
        with directory.locked():
            recipe = record.recipe
            Options.read({"shots": recipe.experiment.shots + shots})
            experiment = with_shots(recipe.experiment, int(shots), recipe.seed)
            directory.write("recipe.json", replace(recipe, experiment=experiment).to_json())
            self._simulate()

    def estimate(self, observables: Any) -> Result:
        """Further observables from the stored counts. No shot is run."""
        return recipe_for(self._record, observables).estimate(self._record.counts())

    def _simulate(self) -> None:
        record, directory = self._record, self._record.directory
        recipe = record.recipe
        todo = np.flatnonzero(directory.shots_done(recipe.experiment) == 0).tolist()
        if todo:
            directory.cancelled = False
            program, options = record.proposal.program, record.proposal.problem.options
            with using(options.cluster):
                directory.save_stream(
                    run_on_aer(
                        program, recipe.experiment, recipe.seed, route=options.route, indices=todo
                    )
                )


def submit(
    circuit: QuantumCircuit,
    observables: Any,
    backend: Any,
    directory: str | os.PathLike[str],
    *,
    confirm: Confirm = None,
    **options: Any,
) -> Run:
    """Fit, write the run into `directory`, and start its shots."""
    return start(Request.read(circuit, observables, backend, options), directory, confirm)


def start(
    request: Request, path: str | os.PathLike[str], confirm: Confirm, job_text: str | None = None
) -> Run:
    """`submit`, which can keep the job's text too."""
    directory, identity = RunDirectory(path), request.identity
    if not directory.has(MANIFEST):
        directory.require_room()
    with directory.locked():
        if directory.has(MANIFEST):
            record = Record(directory, request)
            record.require_same(identity)
            record.require_program(record.proposal.program)
        else:
            with using(request.options.cluster):
                plan = Plan(Schedule(choose(request.problem, compare=False)))
            record = Record.create(
                directory, plan, identity, request.backend, request.delivery, request, job_text
            )
        warn(record.recipe.warnings)
        run = Run.__new__(Run)
        run._record = record
        run._simulate()
    return run


def stored(run: Run | str | os.PathLike[str]) -> Record:
    """What stands behind a run, for use inside the package.

    It has `recipe`, `counts()`, `plan`, `job_text`, `example_circuit`, `versions` and `seed`.
    """
    return (run if isinstance(run, Run) else Run(run))._record


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, MitigationWarning, stacklevel=3)
