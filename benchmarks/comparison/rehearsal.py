"""Every method end to end on an imperfect device, paying for its own calibration.

Nothing is averaged or known here: each circuit of each method runs on the device, and all get the
same shots and circuits. The peers' own code makes their programs and estimates. Their layers are
learned by qiskit-noise-learning, and their readout is corrected by TREX. One such learning serves
PEC, PEA and PNA on a chip, and each of them is charged for all of it.
"""

from __future__ import annotations

import contextlib
import copy
import io
import math
import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, Statevector
from qiskit_addon_pna import generate_noise_mitigating_observable
from qiskit_aer.noise import PauliLindbladError
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from qiskit_mitigation import PEA, PEC, TREX, GateFolding, MitigationTask
from qiskit_noise_learning.protocols import prepare_vanilla_program, process_vanilla_result
from samplomatic import InjectNoise
from samplomatic.quantum_program import (
    QuantumProgram,
    QuantumProgramItemResult,
    QuantumProgramResult,
)
from samplomatic.utils import get_annotation

from benchmarks.common import OURS, Row
from benchmarks.comparison.absorption import Measurement
from benchmarks.comparison.mitigation import extrapolators
from benchmarks.comparison.sampler import letters_of
from benchmarks.comparison.scoring import Effort, badness, processor_time
from benchmarks.comparison.tasks import BASIS, CZ_ERROR, Rehearsal, device_for
from pec_denoiser import mitigate

#: The peers' shares of the circuits: for learning the layers, and for TREX.
_LEARNING, _TREX = 0.3, 0.08
#: The depths of the learning circuits, in pairs of layers. The deepest decays to about a half.
_DEPTHS = (0, 4, 16)
#: The settings that need a run of their own. Each run gets the whole budget.
FOLDING_FACTORS, PEA_FACTORS, PEC_GAINS = ((1, 3), (1, 3, 5)), ((1, 3), (1, 2, 3)), (0, 0.2)
PNA_MEASURED = (10, 30, 100)
#: PNA's limit while it propagates. Four qubits have 256 strings, so nothing is truncated.
_PNA_TERMS = 1000


def execute(program: QuantumProgram, device: Any, rng: np.random.Generator) -> Any:
    """What IBM's Executor would return for `program`."""
    found = []
    for item in program.items:
        data = broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
        angles = data.pop("parameter_values").reshape(math.prod(item.shape), -1)
        binds = dict(zip(item.circuit.parameters, angles.T.astype(float), strict=True))
        job = device.run(item.circuit, shots=program.shots, memory=True, parameter_binds=[binds])
        words = np.array([[int(w, 16) for w in row.data.memory] for row in job.result().results])
        for register in item.circuit.cregs:
            places = np.array([item.circuit.find_bit(bit).index for bit in register])
            bits = (words[..., None] >> places & 1).astype(bool)
            data[register.name] = bits.reshape(*item.shape, program.shots, -1)
        found.append(QuantumProgramItemResult(data))
    return QuantumProgramResult(found, passthrough_data=program.passthrough_data)


class Chip:
    """The methods on one chip. Each makes one run, and gives its value by every extrapolator."""

    def __init__(self, task: Rehearsal, effort: Effort, seed: int) -> None:
        self._task, self._effort, self._seed = task, effort, seed
        self._each, self._rng = effort.shots // effort.circuits, np.random.default_rng(seed)
        self.fresh = device_for(task.circuit.num_qubits, seed)
        self._circuit = transpile(task.circuit, basis_gates=BASIS, seed_transpiler=0)
        self._learned: tuple[dict[str, PauliLindbladMap], int] | None = None
        self._absorbed: SparsePauliOp | None = None

    def _maps(self, device: Any) -> dict[str, PauliLindbladMap]:
        """The learned noise of each layer. `device` is charged with its circuits."""
        if self._learned is None:
            layers = PEC().find_unique_layers(self._circuit)
            layers = [box for box in layers if get_annotation(box.operation, InjectNoise)]
            prepare = partial(prepare_vanilla_program, device, layers, fragment_depths=_DEPTHS)
            least = sum(math.prod(item.shape) for item in prepare(1, self._each).items)
            twirls = max(round(_LEARNING * self._effort.circuits / least), 2)
            learner = copy.copy(device)
            results = execute(prepare(twirls, self._each), learner, self._rng)
            maps, names, _ = process_vanilla_result(results)
            self._learned = dict(zip(names, maps, strict=True)), learner.circuits_used
        maps, circuits = self._learned
        device.circuits_used += circuits
        device.shots_used += circuits * self._each
        return maps

    def _left(self, device: Any) -> int:
        """The circuits that remain for the measurement."""
        return int((1 - _TREX) * self._effort.circuits) - device.circuits_used

    def _run(
        self, device: Any, parts: list[tuple[MitigationTask, list[Any], int]], **options: Any
    ) -> Any:
        """One program, with TREX, for some tasks with their observables and twirls."""
        trex, program = TREX(), QuantumProgram(self._each)
        # Without a parameter the package takes another path, which refuses terms such as YY.
        circuit = QuantumCircuit(self._circuit.num_qubits)
        circuit.rz(Parameter("nothing"), 0)
        circuit.compose(self._circuit, inplace=True)
        for peer, observables, twirls in parts:
            shape = {"shots_per_randomization": self._each, "num_randomizations": twirls}
            shared = {"trex": trex, "quantum_program": program, "broadcast_obs_and_params": True}
            peer.prepare(circuit, observables, np.zeros(1), **shape, **shared, **options)
        trex.prepare(int(_TREX * self._effort.circuits), program)
        return execute(program, device, self._rng)

    def _extrapolated(
        self, device: Any, peer: MitigationTask, factors: tuple[int, ...], **options: Any
    ) -> dict[str, float]:
        part = peer, [self._task.observable], self._left(device) // len(factors)
        results = self._run(device, [part], noise_factors=factors, **options)
        # No Pauli decays faster than this, if the gates are at most twice as bad as published.
        fastest = 2 * CZ_ERROR * self._circuit.count_ops()["cz"]
        return {
            f"factors {', '.join(map(str, factors))}; {name}": (
                peer.postprocess(results, **how).data.evs.item()
            )
            for name, how in extrapolators(factors, fastest).items()
        }

    def folding(self, device: Any, factors: tuple[int, ...]) -> dict[str, float]:
        twirl = {"custom_boxing_options": {"enable_gates": True}}
        return self._extrapolated(device, GateFolding(), factors, **twirl)

    def pea(self, device: Any, factors: tuple[int, ...]) -> dict[str, float]:
        return self._extrapolated(device, PEA(), factors, noise_maps=self._maps(device))

    def pec(self, device: Any, gain: float) -> dict[str, float]:
        peer, options = PEC(), {"noise_maps": self._maps(device), "noise_gain": gain}
        part = peer, [self._task.observable], self._left(device)
        results = self._run(device, [part], scale_randomizations_by_gamma=False, **options)
        return {f"noise gain {gain:g}": peer.postprocess(results).data.evs.item()}

    def pna(self, device: Any, measured: int) -> dict[str, float]:
        """Each term is averaged over the bases that measure it, as in `absorption`."""
        maps = self._maps(device)
        if self._absorbed is None:
            boxer = PEC()
            boxer.prepare(self._circuit, [self._task.observable], None, noise_maps=maps)
            with contextlib.redirect_stdout(io.StringIO()):
                self._absorbed = generate_noise_mitigating_observable(
                    _with_noise(boxer.boxed_circuit, maps),
                    self._task.observable,
                    max_err_terms=self._effort.error_terms,
                    max_obs_terms=_PNA_TERMS,
                    mp_start_method="fork",
                )
        kept = self._absorbed[np.argsort(-np.abs(self._absorbed.coeffs), kind="stable")[:measured]]
        plan, letters = Measurement(kept, self._left(device)), letters_of(kept.paulis)
        covered = ((plan.bases[:, None] == letters) | (letters == 0)).all(axis=2)
        weights = covered * plan.shots[:, None] * kept.coeffs.real / (plan.shots @ covered)
        parts = [
            (MitigationTask(), [SparsePauliOp(kept.paulis[own], row[own])], int(twirls))
            for own, row, twirls in zip(covered, weights, plan.shots, strict=True)
        ]
        results = self._run(device, parts, custom_boxing_options={"enable_gates": True})
        value = sum(peer.postprocess(results).data.evs.item() for peer, _, _ in parts)
        return {f"terms measured: {measured}": value}

    def ours(self, device: Any, options: dict[str, Any]) -> dict[str, float]:
        budget = {"shots": self._effort.shots, "shots_per_draw": self._each, "seed": self._seed}
        with tempfile.TemporaryDirectory() as directory:
            given = self._task.circuit, self._task.observable, device
            result = mitigate(*given, directory=directory, confirm=True, **budget, **options)
        # The number of bases differs from chip to chip.
        return {re.sub(r"(,| in) \d+ bas[ei]s", "", result.description): float(result.values[0])}


def _with_noise(boxed: QuantumCircuit, maps: dict[str, PauliLindbladMap]) -> QuantumCircuit:
    """For PNA: the layers without their boxes, each followed by its learned noise."""
    circuit = QuantumCircuit(boxed.num_qubits)
    for box in boxed.data:
        if box.name == "barrier":
            continue
        qubits = [boxed.find_bit(qubit).index for qubit in box.qubits]
        body = box.operation.body
        for item in body.data:
            on = [qubits[body.find_bit(qubit).index] for qubit in item.qubits]
            if item.name == "sx":
                circuit.rx(math.pi / 2, on)
            elif item.name not in ("measure", "barrier"):
                circuit.append(item.operation, on)
        if injection := get_annotation(box.operation, InjectNoise):
            learned = maps[injection.ref]
            terms = SparsePauliOp.from_sparse_list(learned.to_sparse_list(), len(qubits))
            terms = terms[terms.coeffs.real > 0]
            circuit.append(PauliLindbladError(terms.paulis, terms.coeffs.real), sorted(qubits))
    return circuit


#: Each method's side, its function, and the settings that it is run with.
METHODS: dict[str, tuple[str, Callable[[Chip, Any, Any], dict[str, float]], Sequence[Any]]] = {
    "no mitigation": ("none", Chip.ours, [{"method": "none"}]),
    "ZNE by folding": ("peer", Chip.folding, FOLDING_FACTORS),
    "PEC": ("peer", Chip.pec, PEC_GAINS),
    "ZNE by PEA": ("peer", Chip.pea, PEA_FACTORS),
    "PNA package": ("peer", Chip.pna, PNA_MEASURED),
    **{f"ours, {name}": ("ours", Chip.ours, [options]) for name, options in OURS.items()},
}


def on_chip(task: Rehearsal, effort: Effort, seed: int) -> dict[str, Row]:
    """For each method: its error with each setting, its shots, and the seconds of one run."""
    ideal = float(Statevector(task.circuit).expectation_value(task.observable).real)
    chip, found = Chip(task, effort, seed), {}
    for method, (_, run, settings) in METHODS.items():
        values, shots, start = {}, 0, processor_time()
        for setting in (tried := settings[:: effort.stride]):
            device = copy.copy(chip.fresh)
            with warnings.catch_warnings(action="ignore"):
                values |= run(chip, device, setting)
            shots, circuits = max(shots, device.shots_used), device.circuits_used
            if shots > effort.shots or circuits > effort.circuits:
                raise RuntimeError(f"{method} took {shots:,} shots in {circuits:,} circuits")
        errors = {name: value - ideal for name, value in values.items()}
        seconds = (processor_time() - start) / len(tried)
        found[method] = {"errors": errors, "shots": shots, "seconds": seconds}
    return found


def rows(chips: Sequence[dict[str, Row]]) -> list[Row]:
    """A row for each method. A peer is shown with the setting that came closest to the truth."""
    found = []
    for method, (side, _, _) in METHODS.items():
        runs = [chip[method]["errors"] for chip in chips]
        if side == "peer":
            errors = {name: [run[name] for run in runs] for name in runs[0]}
        else:  # One run on each chip, named by what it chose there.
            chosen = Counter(name for run in runs for name in run).most_common()
            name = "; ".join(f"{name} ({count} of {len(chips)} chips)" for name, count in chosen)
            errors = {name: [error for run in runs for error in run.values()]}
        best = min(errors, key=lambda name: badness(errors[name]))
        found.append(
            {
                "method": method,
                "side": side,
                "setting": best,
                "settings_tried": len(errors),
                "shots": max(chip[method]["shots"] for chip in chips),
                "seconds": float(np.mean([chip[method]["seconds"] for chip in chips])),
                "errors": errors[best],
            }
        )
    return found
