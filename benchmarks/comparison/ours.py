"""This package, through its public functions. Nothing is tuned."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

from qiskit import QuantumCircuit

from benchmarks.comparison.scoring import Candidate, Effort, Estimate, processor_time
from benchmarks.comparison.tasks import Case, Task, with_input
from pec_denoiser import Result, fit, mitigate
from pec_denoiser._util.cache import forget
from pec_denoiser.errors import MitigationWarning


def denoised(options: dict[str, Any], task: Task, effort: Effort) -> Iterator[Candidate]:
    """One fit, which sees no input, serves every case."""
    forget()
    options, start = options | {"shots": effort.shots}, processor_time()
    denoiser = fit(task.circuit, task.backend, task.observable, **options)
    seconds = processor_time() - start

    def mitigated(circuit: QuantumCircuit, seed: int) -> Result:
        with warnings.catch_warnings(action="ignore", category=MitigationWarning):
            given = circuit, task.observable, task.backend
            return mitigate(*given, denoiser=denoiser, seed=seed, **options)

    def run(case: Case) -> Estimate:
        result = mitigated(with_input(task.circuit, case.angles), case.seed)
        return Estimate(float(result.values[0]), result.shots)

    yield Candidate(mitigated(task.circuit, 0).description, seconds, run)
