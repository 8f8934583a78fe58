"""This package, through its public functions and with its defaults. Nothing is tuned."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

from benchmarks.comparison.scoring import Candidate, Effort, Estimate, processor_time
from benchmarks.comparison.tasks import Case, Task, with_input
from pec_denoiser import fit, mitigate
from pec_denoiser._util.cache import forget
from pec_denoiser.errors import MitigationWarning


def denoised(method: str, task: Task, effort: Effort) -> Iterator[Candidate]:
    """One fit, which sees no input, serves every case."""
    forget()
    start = processor_time()
    denoiser = fit(task.circuit, task.backend, task.observable, method=method, shots=effort.shots)
    seconds = processor_time() - start

    def run(case: Case) -> Estimate:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MitigationWarning)
            result = mitigate(
                with_input(task.circuit, case.angles),
                task.observable,
                task.backend,
                shots=effort.shots,
                denoiser=denoiser,
                seed=case.seed,
            )
        return Estimate(float(result.values[0]), result.shots)

    yield Candidate(f"chose {denoiser.method}" if method == "auto" else "defaults", seconds, run)
