"""Twirled circuits against the circuit that was asked for, and how they are laid out in time."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Pauli, Statevector
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pec_denoiser import imperfect, plan
from pec_denoiser.calibration.sequences import sequences_for
from pec_denoiser.circuits.twirls import WAIT, flipped_bits
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.twirled import Twirls
from pec_denoiser.errors import collecting
from pec_denoiser.noise.calibrated import layer_body
from tests.calibration.support import ghz, layered, layers_of, line, over_rotation_slope, tilted
from tests.support import random_circuit


def backend_with(basis):
    if basis[0] in ("cz", "ecr", "cx") and "sx" in basis:
        pairs = [[0, 1], [2, 1]]
        return GenericBackendV2(3, basis, coupling_map=pairs, seed=1)
    model = NoiseModel(basis)
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), basis[0])
    return model


def gates_of(twirled, device):
    template, angles = twirled.parametrised(device, physical=False)
    return template.assign_parameters(angles).remove_final_measurements(inplace=False)


@pytest.mark.parametrize(
    "basis",
    [
        ["cz", "rz", "sx", "x"],
        ["ecr", "rz", "sx", "x"],
        ["cx", "rz", "sx", "x"],
        ["rxx", "rx", "ry", "rz"],
        ["cx", "u"],
        ["cz", "rx", "rz"],
        ["cz", "r"],
        ["cx", "r", "rz"],
        ["cx", "rx", "ry"],
    ],
    ids="-".join,
)
def test_every_twirl_is_the_circuit_up_to_the_flipped_bits(basis):
    circuit = QuantumCircuit(3)
    for seed, pair in enumerate([(0, 1), (2, 1)]):
        circuit.compose(random_circuit(2, 1, np.random.default_rng(seed)), pair, inplace=True)
    compiled = layered(circuit, backend_with(basis))
    twirls, turned = Twirls(DenoisedCircuit(compiled)), circuit.copy()
    turned.h(0)
    turned.sx(1)
    sequences = sequences_for(compiled.noise.prior, layers_of(compiled))
    for seed in range(1, 9):
        flips = flipped_bits(seed, 3)
        found = gates_of(twirls.circuit(None, [1, 2, 3], seed), compiled.device)
        assert set(found.count_ops()) <= {*basis, "barrier", "delay"}
        # What is left is a Pauli, which flips the bits that the estimate flips back.
        left = Operator(found) @ Operator(turned).adjoint()
        zs = (np.arange(8)[:, None] >> np.arange(3) & 1).astype(bool)
        assert any(left.equiv(Operator(Pauli((z, flips.astype(bool))))) for z in zs)
        sequence = sequences[seed * len(sequences) // 8 - 1]
        found = gates_of(twirls.clifford(sequence.circuit(), seed), compiled.device)
        assert Statevector(found).probabilities()[flips @ [1, 2, 4]] == pytest.approx(1)


@pytest.mark.parametrize("pulses", ["rz sx", "rz rx", "rz ry", "rz r", "r"])
def test_over_rotations_cancel_in_the_first_round_and_at_any_angle(pulses):
    circuit = tilted()
    circuit.rx(0.2, 0)
    circuit.cz(0, 1)
    compiled = layered(circuit, backend_with(["cz", *pulses.split()]))
    twirls, seeds = Twirls(DenoisedCircuit(compiled)), range(1, 2001)
    templates, table = zip(
        *(
            twirls.circuit(None, [2, 3], seed).parametrised(compiled.device, physical=False)
            for seed in seeds
        ),
        strict=True,
    )
    slope, error = over_rotation_slope(templates[0], table, [flipped_bits(s, 2)[0] for s in seeds])
    # A pulse that takes the gate's angle leaves a slope of about 1, or more.
    assert abs(slope) < 4 * error < 0.5


def test_a_device_without_fixed_pulses_gets_a_warning():
    def cautions(*pulses):
        device = imperfect(backend_with(["cz", *pulses]), qubits=2)
        with collecting():
            return " ".join(plan(tilted(), "Y0", device, calibrate=True, shots=8000).warnings)

    assert "Twirls cannot cancel" in cautions("rx", "ry")
    assert "Twirls cannot cancel" not in cautions("rx", "ry", "rz")


def test_a_circuit_keeps_its_own_layers_whichever_colouring_they_are():
    pairs = [(0, 1), (1, 2), (1, 3), (3, 4), (4, 5), (4, 6)]
    device = line(None, coupling_map=pairs)
    for branch in ([(4, 5), (4, 6)], [(4, 6), (4, 5)]):
        own = [((0, 1), branch[0]), ((1, 3), branch[1]), ((1, 2), (3, 4))]
        for order in (own, own[::-1]):
            circuit = QuantumCircuit(7)
            for layer in 3 * order:
                circuit.rx(0.3, range(7))
                for pair in layer:
                    circuit.cz(*pair)
            assert layers_of(layered(circuit, device)) == 3 * order


def test_the_number_of_sequences_does_not_grow_with_the_width():
    counts = []
    for width in (8, 40):
        compiled = layered(ghz(width), line(width))
        assert len(set(layers_of(compiled))) == width - 1
        counts.append(len(sequences_for(compiled.noise.prior, layers_of(compiled))))
    assert counts[0] == counts[1] < 100


def test_a_long_wait_has_an_echo_that_cancels_the_detuning():
    device = imperfect(FakeManilaV2(), seed=1, severity=3)
    compiled = layered(ghz(2), device, waits=True)
    twirler, timing = compiled.noise.twirler, compiled.device.timing
    assert "x" not in {step.name for step in twirler.layer(((0, 1),)).steps}
    echo = [step for step in layer_body(twirler, WAIT).steps if step.qubits == (0,)]
    assert [step.name for step in echo] == ["delay", "x", "delay", "x", "delay"]

    def turned(steps):
        """The ⟨Y⟩ that |+⟩ gains."""
        circuit = QuantumCircuit(1, 1)
        circuit.sx(0)
        circuit.rz(np.pi / 2, 0)
        for step in 3 * steps:
            circuit.append(step.operation, [0])
        circuit.sx(0)
        circuit.measure(0, 0)
        return device.run(circuit, shots=50_000).result().get_counts()["1"] / 25_000

    plain = timing.wait(timing.length(echo), 0)
    assert abs(turned(echo) - turned([])) < abs(turned(plain) - turned([])) / 3
