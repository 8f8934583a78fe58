"""qiskit-mitigation's PEC and its two kinds of ZNE.

The package's own `prepare` makes each program and its own `postprocess` each estimate. In between,
`Job.sample` stands in for the Executor. A program has one shot for each randomisation, so its
shots are independent, and each has the distribution of the circuit averaged over randomisations:

- Twirling turns the noise into its Pauli part.
- PEA's random Paulis average to the noise map with its rates scaled.
- PEC gives a sign s and an outcome b with probability (P(b) + s·Q(b)/γ)/2. P belongs to the
  circuit with the Paulis injected and their signs ignored, Q to that with the inverse map applied.

The input angles are parameters of the circuit, so one program serves every input.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import PauliLindbladMap
from qiskit.transpiler import PassManager
from qiskit_mitigation import PEA, PEC, GateFolding, MitigationTask
from qiskit_mitigation.zne.gate_folding import GateFoldingPass
from samplomatic import InjectNoise
from samplomatic.quantum_program import QuantumProgram
from samplomatic.utils import get_annotation

from benchmarks.comparison.sampler import Sampler, bits_of, draw_counts
from benchmarks.comparison.scoring import Candidate, Effort, Estimate, processor_time
from benchmarks.comparison.tasks import Case, Task, with_input
from benchmarks.comparison.translation import (
    ANTICOMMUTE,
    PAULIS,
    clifford_form,
    lindblad_rates,
    transfer_matrix,
)

GAINS = (0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
#: Every factor gets the same shots, so repeating one is the way to give it more.
FOLDING_FACTORS = ((1, 3), (1, 3, 3), (1, 3, 5), (1, 5))
PEA_FACTORS = tuple(
    factors
    for top in (2, 1.5, 3, 5, 9)
    for factors in ((1, top), (1, top, top), (1, (1 + top) / 2, top))
)


@dataclass(frozen=True, eq=False)
class Job:
    """A prepared program.

    Attributes:
        peer: the package's object that prepared it and that reads its results.
        chances: for an input, the distribution of a shot for each noise factor and basis. With PEC
            the sign is the highest bit of the outcome.
        seconds: the processor time that the package took to prepare it.
    """

    peer: MitigationTask
    program: QuantumProgram
    chances: Callable[[np.ndarray], np.ndarray]
    seconds: float

    @property
    def shots(self) -> int:
        return self.program.shots * sum(math.prod(item.shape) for item in self.program.items)

    def sample(self, angles: np.ndarray, rng: np.random.Generator) -> Any:
        """Results as the Executor would return them, but for the order of the randomisations."""
        chances, width = self.chances(angles), self.peer.circuit.num_qubits
        counts = draw_counts(chances, self.peer.num_randomizations, rng)
        table = bits_of(chances.shape[-1].bit_length() - 1)
        shots = np.array([[table.repeat(row, axis=0) for row in rows] for rows in counts])
        bits = shots.swapaxes(1, 2)[:, :, :, None]
        if isinstance(self.peer, PEC):
            return {"_meas": bits[0, ..., :width], "pauli_signs": bits[0, ..., width]}
        if isinstance(self.peer, PEA):
            return {"_meas": bits}
        return [{"_meas": part} for part in bits]

    def estimate(self, case: Case, **options: Any) -> Estimate:
        results = self.sample(case.angles, np.random.default_rng(case.seed))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return Estimate(self.peer.postprocess(results, **options).data.evs.item(), self.shots)


class Jobs:
    """Prepares a task's programs. `angles` is the input of a program that is really executed."""

    def __init__(self, task: Task, shots: int, angles: np.ndarray | None = None) -> None:
        self._task, self._shots = task, shots
        self._angles = np.zeros(2 * task.width) if angles is None else angles
        self._body = clifford_form(task)
        self._circuit = with_input(self._body, ParameterVector("input", 2 * task.width))
        self._rates = lindblad_rates(task.error)
        self._noise = transfer_matrix(task.error)
        self._twirled = np.diag(np.diag(self._noise))
        self.pauli_noise = np.allclose(self._noise, self._twirled)
        #: No Pauli can decay faster than this with the noise factor.
        self.fastest_decay = -self._body.count_ops()["cz"] * np.log(np.diag(self._noise).min())

    def pec(self, gain: float, maps: dict[str, PauliLindbladMap]) -> Job:
        peer = PEC()
        program, seconds = self._prepare(
            peer, 1, noise_maps=maps, noise_gain=gain, scale_randomizations_by_gamma=False
        )
        bases, (scale,) = _bases(program), _argument(program, "noise_scales").ravel()
        unsigned, signed = self._injected(abs(scale)), self._injected(scale)

        def chances(angles: np.ndarray) -> np.ndarray:
            even, odd = unsigned.chances(angles, bases), signed.chances(angles, bases) / peer.gamma
            return np.concatenate([even + odd, even - odd], axis=1)[None] / 2

        return Job(peer, program, chances, seconds)

    def pea(self, factors: Sequence[float], maps: dict[str, PauliLindbladMap]) -> Job:
        peer = PEA()
        program, seconds = self._prepare(peer, len(factors), noise_maps=maps, noise_factors=factors)
        samplers = [self._injected(scale) for scale in _argument(program, "noise_scales").ravel()]
        return Job(peer, program, partial(_each, samplers, _bases(program)), seconds)

    def folding(self, factors: Sequence[int], *, twirl: bool) -> Job:
        """The factors are odd: between those, the package folds an unseeded choice of gates."""
        if any(factor % 2 != 1 for factor in factors):
            raise ValueError(f"the factors {factors} are not all odd")
        peer = GateFolding()
        program, seconds = self._prepare(
            peer, len(factors), noise_factors=factors, custom_boxing_options={"enable_gates": twirl}
        )
        noise = self._twirled if twirl else self._noise
        samplers = [
            Sampler(PassManager(GateFoldingPass(f)).run(self._body), noise) for f in factors
        ]
        return Job(peer, program, partial(_each, samplers, _bases(program)), seconds)

    def noise_maps(self) -> dict[str, PauliLindbladMap]:
        """The exact twirled noise of each of the layers that the package finds."""
        maps = {}
        for layer in PEC().find_unique_layers(self._circuit):
            if injection := get_annotation(layer.operation, InjectNoise):
                body = layer.operation.body
                order = sorted(layer.qubits, key=lambda qubit: self._circuit.find_bit(qubit).index)
                place = dict(zip(body.qubits, map(order.index, layer.qubits), strict=True))
                terms = [
                    (pauli.to_label()[::-1], [place[qubit] for qubit in item.qubits], rate)
                    for item in body.data
                    if item.name == "cz"
                    for pauli, rate in zip(PAULIS, self._rates, strict=True)
                    if rate
                ]
                maps[injection.ref] = PauliLindbladMap.from_sparse_list(terms, len(order))
        return maps

    def _prepare(
        self, peer: MitigationTask, factors: int, **options: Any
    ) -> tuple[QuantumProgram, float]:
        observable, start = self._task.observable, processor_time()
        bases = len(observable.group_commuting(qubit_wise=True))
        program = peer.prepare(
            self._circuit,
            [observable],
            self._angles,
            shots_per_randomization=1,
            num_randomizations=self._shots // (factors * bases),
            broadcast_obs_and_params=True,
            **options,
        )
        return program, processor_time() - start

    def _injected(self, scale: float) -> Sampler:
        """The twirled circuit, with the noise map at `scale` times its rates after each CZ."""
        injected = np.diag(np.exp(-2 * scale * ANTICOMMUTE @ self._rates))
        return Sampler(self._body, injected @ self._twirled)


def _argument(program: QuantumProgram, kind: str) -> np.ndarray:
    """The value that all of a program's arguments of one kind share."""
    first, *others = (
        np.asarray(value)
        for item in program.items
        for name, value in item.samplex_arguments.items()
        if name.startswith(kind)
    )
    if not all(np.array_equal(first, other) for other in others):
        raise ValueError(f"the program's {kind} differ")
    return first


def _bases(program: QuantumProgram) -> np.ndarray:
    """The package numbers its letters I, Z, X, Y."""
    return np.array([0, 3, 1, 2])[_argument(program, "basis_changes")]


def _each(samplers: Sequence[Sampler], bases: np.ndarray, angles: np.ndarray) -> np.ndarray:
    return np.array([sampler.chances(angles, bases) for sampler in samplers])


def _decay(factor: np.ndarray, amplitude: float, rate: float) -> np.ndarray:
    return amplitude * np.exp(-rate * np.asarray(factor))


def extrapolators(factors: Sequence[float], fastest: float) -> dict[str, dict[str, Any]]:
    """The options of `postprocess` that are worth trying.

    A free exponential diverges whenever a value is near zero. The package can reject such a fit,
    by its error bar, only if there are three points. A custom fit within limits needs two.
    """
    found: dict[str, dict[str, Any]] = {"linear": {"extrapolator": ["linear"]}}
    for rate in (fastest, fastest / 2):
        found[f"exponential of rate 0 to {rate:.2g}"] = {
            "extrapolator": ["custom"],
            "custom_fit": (_decay, [0.01, rate / 2], ([-1, 0], [1, rate])),
        }
    if len(factors) > 2:
        found["exponential, else linear"] = {"extrapolator": ["exponential", "linear"]}
    if len(set(factors)) > 2:
        found["quadratic"] = {"extrapolator": ["polynomial_degree_2"]}
    return found


def _extrapolated(jobs: Jobs, named: Iterable[tuple[str, Job]]) -> Iterator[Candidate]:
    for name, job in named:
        factors = job.peer.noise_factors
        listed = ", ".join(f"{factor:g}" for factor in factors)
        for model, options in extrapolators(factors, jobs.fastest_decay).items():
            run = partial(job.estimate, **options)
            yield Candidate(f"factors {listed}; {name}{model}", job.seconds, run)


def pec(task: Task, effort: Effort) -> Iterator[Candidate]:
    jobs = Jobs(task, effort.shots)
    maps = jobs.noise_maps()
    for gain in GAINS[:: effort.stride]:
        job = jobs.pec(gain, maps)
        yield Candidate(f"noise gain {gain:g}, γ = {job.peer.gamma:.3g}", job.seconds, job.estimate)


def pea(task: Task, effort: Effort) -> Iterator[Candidate]:
    jobs = Jobs(task, effort.shots)
    maps = jobs.noise_maps()
    named = (("", jobs.pea(factors, maps)) for factors in PEA_FACTORS[:: effort.stride])
    return _extrapolated(jobs, named)


def folding(task: Task, effort: Effort) -> Iterator[Candidate]:
    jobs = Jobs(task, effort.shots)
    named = (
        ("twirled; " if twirl else "", jobs.folding(factors, twirl=twirl))
        for factors in FOLDING_FACTORS[:: effort.stride]
        for twirl in ([False] if jobs.pauli_noise else [False, True])
    )
    return _extrapolated(jobs, named)
