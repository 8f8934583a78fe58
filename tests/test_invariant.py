"""The channel that the fit assumes is the channel of the circuits that are submitted.

Every pattern of a small denoiser is written out as a real circuit and simulated exactly by
qiskit.quantum_info, with the noise read through Aer's public `to_dict`. The signed sum must be
what the fit's own channels give.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, SuperOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, thermal_relaxation_error
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeManilaV2
from scipy.stats import chisquare

from pec_denoiser import depolarizing
from pec_denoiser.circuits.steps import to_circuit
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.sampled.channels import WallChannels
from pec_denoiser.denoisers.walls.bonds import half_layers
from pec_denoiser.denoisers.walls.brickwall import (
    ALPHA,
    ETA,
    PARAMETERS,
    Ansatz,
    Brickwall,
    CompiledWall,
)
from pec_denoiser.engine.dense.propagator import evolve
from pec_denoiser.execution.simulators.routes import simulate
from pec_denoiser.noise.backend import Backend
from pec_denoiser.operators.blocks import noisy_channels
from pec_denoiser.operators.channels import Channel
from pec_denoiser.operators.paulis import indices_of, product_vector
from tests.estimation.support import planned
from tests.support import NOISE_KINDS, limit_values, noisy_simulator, with_random_input

PROJECTORS = [Operator(np.diag([1, 0])), Operator(np.diag([0, 1]))]
ODD_BASES = {"ecr": ["ecr", "rz", "sx"], "iswap": ["iswap", "rx", "ry"], "ions": ["rxx", "r"]}


class ExactSimulator:
    """Density matrices, one for each value of the classical bits."""

    def __init__(self, model, target=None):
        self.target = target
        self.errors, self.readout = {}, {}
        ids = {
            error.id: error
            for error in [
                *model._default_quantum_errors.values(),
                *(e for local in model._local_quantum_errors.values() for e in local.values()),
            ]
        }
        self.channels = {}
        for entry in model.to_dict()["errors"]:
            where = tuple(entry["gate_qubits"][0]) if "gate_qubits" in entry else None
            if entry["type"] == "roerror":
                self.readout[where] = np.array(entry["probabilities"])
            else:
                self.errors[entry["operations"][0], where] = ids[entry["id"]]

    def noise(self, state, name, places, wires):
        error = self.errors.get((name, places), self.errors.get((name, None)))
        if error is None:
            return state
        if error.id not in self.channels:
            self.channels[error.id] = SuperOp(error)
        return state.evolve(self.channels[error.id], wires[: error.num_qubits])

    def gate(self, state, operation, places, wires):
        if operation.name == "delay":
            known = self.target.qubit_properties[places[0]]
            seconds = operation.params[0] * self.target.dt
            error = thermal_relaxation_error(known.t1, min(known.t2, 2 * known.t1), seconds)
            return state.evolve(SuperOp(error), wires)
        if operation.name == "reset":
            state = state.evolve(Kraus([[[1, 0], [0, 0]], [[0, 1], [0, 0]]]), wires)
        else:
            state = state.evolve(Operator(operation), wires)
        return self.noise(state, operation.name, places, wires)

    def probabilities(self, circuit, qubits):
        """The chance of each value of the register `outcome`."""
        wire = {circuit.qubits[place]: index for index, place in enumerate(qubits)}
        branches = {frozenset(): DensityMatrix.from_int(0, 2 ** len(qubits))}
        for item in circuit.data:
            operation, wires = item.operation, [wire[qubit] for qubit in item.qubits]
            places = tuple(qubits[k] for k in wires)
            if operation.name == "measure":
                confusion = self.readout.get(places, self.readout.get(None, np.eye(2)))
                grown = {}
                for ones, state in branches.items():
                    state = self.noise(state, "measure", places, wires)
                    found = [state.evolve(projector, wires) for projector in PROJECTORS]
                    for bit, key in enumerate((ones, ones | {item.clbits[0]})):
                        grown[key] = confusion[0, bit] * found[0] + confusion[1, bit] * found[1]
                branches = grown
            elif operation.name == "if_else":
                bit, merged = operation.condition[0], {}
                for ones, state in branches.items():
                    for inner in operation.blocks[0].data if bit in ones else ():
                        state = self.gate(state, inner.operation, places, wires)
                    key = ones - {bit}
                    merged[key] = merged[key] + state if key in merged else state
                branches = merged
            elif operation.name != "barrier":
                branches = {k: self.gate(s, operation, places, wires) for k, s in branches.items()}
        chances = np.zeros(2 ** len(qubits))
        for ones, state in branches.items():
            chances[sum(2**k for k, bit in enumerate(circuit.cregs[0]) if bit in ones)] += np.real(
                state.trace()
            )
        return chances


def small_circuit():
    circuit = QuantumCircuit(3)
    circuit.rzz(0.7, 1, 0)
    circuit.h(1)
    circuit.cx(1, 2)
    circuit.ry(0.4, 2)
    circuit.rxx(-0.5, 0, 1)
    return with_random_input(circuit, np.random.default_rng(1))


def backend_and_simulator(kind):
    if kind in NOISE_KINDS:
        backend = noisy_simulator(kind)
        return backend, ExactSimulator(backend.options.noise_model)
    if kind == "paper":
        return depolarizing(0.05), ExactSimulator(depolarizing(0.05).noise_model)
    if kind in ODD_BASES:
        backend = GenericBackendV2(3, ODD_BASES[kind], control_flow=True, seed=1)
        return backend, ExactSimulator(NoiseModel.from_backend(backend), backend.target)
    backend = FakeFractionalBackend() if kind == "fractional" else FakeManilaV2()
    if kind == "from_backend":
        model = NoiseModel.from_backend(backend)
        return AerSimulator.from_backend(backend), ExactSimulator(model, backend.target)
    # The model that the fake backend itself simulates, with its asymmetric readout.
    return backend, ExactSimulator(backend._get_noise_model_from_backend_v2(), backend.target)


CASES = [(kind, Ansatz()) for kind in (*NOISE_KINDS, "paper", "fractional", "from_backend")]
CASES += [(kind, Ansatz()) for kind in ODD_BASES]
CASES += [("device", Ansatz(*parts)) for parts in product((True, False), repeat=2)]


@pytest.mark.parametrize(("kind", "ansatz"), CASES)
def test_signed_sum_of_real_circuits_is_the_fitted_channel(kind, ansatz):
    backend, simulator = backend_and_simulator(kind)
    compiled = Backend(backend).compile(small_circuit())
    device, layers = compiled.device, half_layers(compiled.blocks(), 3)
    rows = np.random.default_rng(2).uniform(-2, 2, (2, PARAMETERS))
    rows[:, ETA], rows[:, ALPHA] = (-0.3, -0.6), (0.2, 0.5)
    wall = Brickwall(layers, rows, ansatz)
    program, basis = (
        DenoisedCircuit(compiled, [CompiledWall(wall, compiled.noise)]),
        np.array([1, 2, 3]),
    )

    chances = np.zeros(8)
    for pattern in product((0, 1), repeat=2):
        steps = program.concrete(np.array(pattern), basis).steps
        circuit = to_circuit(steps, device.qubits, device.size, measure=True)
        weight = wall.etas[0, pattern[0]] * wall.etas[1, pattern[1]]
        chances += weight * simulator.probabilities(circuit, device.qubits)

    matrices = WallChannels(compiled.noise, ansatz, layers).matrices(rows)
    channels = [
        *noisy_channels(compiled.blocks()),
        *(Channel(bond, matrix) for bond, matrix in zip(wall.bonds, matrices, strict=True)),
        *noisy_channels(compiled.readout.blocks()),
    ]
    state = evolve(product_vector(list(compiled.input_state)), channels, 3)
    bits = np.arange(8)[:, None] >> np.arange(3) & 1
    for used in bits[1:]:
        letters = used * basis
        scores = compiled.readout.scores[np.arange(3), letters, bits].prod(axis=1)
        assert chances @ scores == pytest.approx(state[indices_of(letters)], abs=1e-8)
    undenoised = evolve(product_vector(list(compiled.input_state)), channels[: -len(rows) - 3], 3)
    assert np.abs(state - undenoised).max() > 0.05


@pytest.mark.parametrize("kind", [*NOISE_KINDS, "paper", "device"])
def test_literal_and_fast_routes_agree(kind):
    backend, simulator = backend_and_simulator(kind)
    made = planned(
        small_circuit(), "X0 Z1", backend, method="sampled", objective="frobenius", starts=1
    )
    settings = [s._replace(shots=3000) for s in made.estimation.experiment.settings]
    experiment = replace(made.estimation.experiment, settings=settings)
    qubits = made.problem.compiled.device.qubits
    assert len(settings) == 5
    for route in ("fast", "literal"):
        for index, found in simulate(
            replace(made.estimation, experiment=experiment).workload([made.candidate.denoised]),
            made.problem.compiled.noise,
            3,
            route=route,
        ):
            circuit = made.workload.qiskit(index, physical=True)
            expected = 3000 * simulator.probabilities(circuit, qubits)
            counts = np.bincount(found.bits @ [1, 2, 4], found.counts, 8)
            rare = expected < 5
            pooled = [np.append(x[~rare], x[rare].sum() + 1e-9) for x in (counts, expected)]
            assert chisquare(*pooled).pvalue > 1e-5


@pytest.mark.parametrize("method", ["sampled", "folded"])
@pytest.mark.parametrize("kind", NOISE_KINDS)
def test_estimator_tends_to_the_value_that_the_fit_predicts(kind, method):
    made = planned(
        small_circuit(), ["Z0", "X0 Y1 - 2 Z2 + 3"], noisy_simulator(kind), method=method, starts=1
    )
    compiled = made.problem.compiled
    channels = noisy_channels([*made.candidate.denoised.blocks(), *compiled.readout.blocks()])
    state = evolve(product_vector(list(compiled.input_state)), channels, 3)
    predicted = [state @ measured.vector(range(3)) for measured in made.candidate.measured]
    assert limit_values(made) == pytest.approx(predicted, abs=1e-8)
