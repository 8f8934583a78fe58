"""qiskit-addon-pna, which moves the inverse noise into the observable.

The package returns an observable and leaves measuring it to the user. Here its largest terms are
kept and grouped by sorted insertion. Each basis gets shots in proportion to the norm of its group,
and each term is averaged over every basis that measures it. The circuit is twirled afresh for each
shot, so a shot sees the Pauli part of the noise.

The package's cost grows with the terms that it may keep while it propagates. So that our patience
does not decide the result, `limit` computes the observable that it tends to with no truncation.
"""

from __future__ import annotations

import contextlib
import io
from collections.abc import Iterator

import numpy as np
from qiskit.quantum_info import PauliList, SparsePauliOp
from qiskit_addon_pna import generate_noise_mitigating_observable

from benchmarks.comparison.sampler import Sampler, channels_of, draw_counts, letters_of, parities
from benchmarks.comparison.scoring import Candidate, Effort, Estimate, processor_time
from benchmarks.comparison.tasks import Case, Task
from benchmarks.comparison.translation import (
    clifford_form,
    light_cone,
    lindblad_rates,
    rotation_form,
    transfer_matrix,
)
from pec_denoiser.engine.dense.propagator import evolve
from pec_denoiser.operators.channels import Channel, adjoint, fuse

#: How many terms to measure, beyond as many as the task's observable has.
EXTRA_TERMS = (0, 3, 6, 10, 20, 30, 50, 75, 100, 150, 200, 300, 500, 750, 1000, 1500, 2000, 3000)
_MOST_TERMS = 100_000


class Measurement:
    """Bases and shots for an observable, and what each outcome adds to the estimate."""

    def __init__(self, observable: SparsePauliOp, shots: int) -> None:
        letters, weights = letters_of(observable.paulis), observable.coeffs.real
        width = observable.num_qubits
        bases, squares = np.zeros_like(letters), np.zeros(len(letters))
        for term in np.argsort(-np.abs(weights), kind="stable"):
            row = letters[term]
            first = np.argmax(((bases == row) | (bases == 0) | (row == 0)).all(axis=1))
            bases[first] |= row
            squares[first] += weights[term] ** 2
        self.bases = np.where(bases == 0, 3, bases)[squares > 0]
        edges = np.cumsum(np.sqrt([0, *squares[squares > 0]]))
        spare = shots - len(self.bases)
        self.shots = 1 + np.diff(np.rint(spare * edges / edges[-1])).astype(int)

        covered = ((self.bases[:, None] == letters) | (letters == 0)).all(axis=2)
        supports = (letters != 0) @ 2 ** np.arange(width)
        self.worth = covered * (weights / (self.shots @ covered)) @ parities(width)[supports]

    def estimate(self, counts: np.ndarray) -> Estimate:
        return Estimate(float(np.sum(counts * self.worth)), int(counts.sum()))


def _twirled_noise(task: Task) -> np.ndarray:
    return np.diag(np.diag(transfer_matrix(task.error)))


def _candidate(
    setting: str, seconds: float, sampler: Sampler, observable: SparsePauliOp, shots: int
) -> Candidate:
    measurement = Measurement(observable, shots)

    def run(case: Case) -> Estimate:
        chances = sampler.chances(case.angles, measurement.bases)
        rng = np.random.default_rng(case.seed)
        return measurement.estimate(draw_counts(chances, measurement.shots, rng))

    size = f"terms measured: {len(observable)}, bases: {len(measurement.bases)}"
    return Candidate(setting + size, seconds, run)


def propagated(task: Task, error_terms: int, observable_terms: int) -> SparsePauliOp:
    """The package's noise-mitigating observable."""
    with contextlib.redirect_stdout(io.StringIO()):
        return generate_noise_mitigating_observable(
            rotation_form(task),
            task.observable,
            max_err_terms=error_terms,
            max_obs_terms=observable_terms,
        )


def untruncated(task: Task) -> SparsePauliOp:
    """The observable whose mean after the twirled noisy circuit is the ideal value."""
    circuit, places = clifford_form(task), 4 ** np.arange(task.width)
    noisy = fuse(channels_of(circuit, _twirled_noise(task)))
    undone = [Channel(qubits, np.linalg.inv(matrix).T) for qubits, matrix in noisy]
    vector = np.zeros(4**task.width)
    vector[letters_of(task.observable.paulis) @ places] = task.observable.coeffs.real
    vector = evolve(vector, [*adjoint(channels_of(circuit, np.eye(16))), *undone], task.width)
    kept = np.flatnonzero(np.abs(vector) > 1e-8)
    letters = kept[:, None] // places % 4
    paulis = PauliList.from_symplectic(letters > 1, (letters == 1) | (letters == 2))
    return SparsePauliOp(paulis, vector[kept])


def _truncations(
    task: Task, effort: Effort, observable: SparsePauliOp, setting: str, seconds: float
) -> Iterator[Candidate]:
    sampler = Sampler(clifford_form(task), _twirled_noise(task))
    order = np.argsort(-np.abs(observable.coeffs), kind="stable")
    sizes = {min(len(task.observable) + n, len(order)) for n in EXTRA_TERMS[:: effort.stride]}
    for size in sorted(sizes):
        yield _candidate(setting, seconds, sampler, observable[order[:size]], effort.shots)


def pna(task: Task, effort: Effort) -> Iterator[Candidate]:
    gates = sum(len(qubits) == 2 for _, qubits in light_cone(task))
    generators = gates * int(np.count_nonzero(lindblad_rates(task.error)))
    terms = min(effort.pna_work // generators, _MOST_TERMS)
    start = processor_time()
    observable = propagated(task, effort.error_terms, terms)
    setting = f"max_err_terms {effort.error_terms:,}, max_obs_terms {terms:,}; "
    return _truncations(task, effort, observable, setting, processor_time() - start)


def limit(task: Task, effort: Effort) -> Iterator[Candidate]:
    start = processor_time()
    observable = untruncated(task)
    return _truncations(task, effort, observable, "", processor_time() - start)


def unmitigated(task: Task, effort: Effort) -> Iterator[Candidate]:
    """The task's own observable, measured in the same way on the circuit without twirling."""
    sampler = Sampler(clifford_form(task), transfer_matrix(task.error))
    yield _candidate("", 0.0, sampler, task.observable, effort.shots)
