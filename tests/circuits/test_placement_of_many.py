"""Several circuits on the same qubits with one noise model, and what is asked before compiling."""

from math import pi

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap
from qiskit_aer.noise import NoiseModel, depolarizing_error

from pec_denoiser import Estimator, InputError, depolarizing, imperfect, mitigate
from pec_denoiser._util import memory
from pec_denoiser.engine.dense.means import pauli_means
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.calibrated import why_not_calibrated, with_rates
from pec_denoiser.operators.blocks import ideal_channels
from tests.calibration.support import layers_of

DEVICE = GenericBackendV2(7, coupling_map=CouplingMap.from_line(7), seed=2)


def kicked(width, pairs, angle=0.8):
    circuit = QuantumCircuit(width)
    for qubit in range(width):
        circuit.ry(0.4 + 0.3 * qubit, qubit)
    for pair in pairs:
        circuit.rzz(angle, *pair)
        circuit.rx(0.5, pair)
    return circuit


def assert_gives_each_z(compiled, circuit, ends):
    letters = 3 * np.eye(compiled.width, dtype=np.uint8)[ends]
    found = pauli_means(ideal_channels(compiled.blocks()), compiled.input_state, letters)
    chances = [Statevector(circuit).probabilities([q]) for q in range(circuit.num_qubits)]
    assert found == pytest.approx(np.array(chances) @ [1, -1], abs=1e-9)


@pytest.mark.parametrize("last", [(2, 3), (0, 2)], ids=["embedded", "routed"])
def test_circuits_share_their_qubits_and_one_model(last):
    circuits = [kicked(2, [(0, 1)]), kicked(4, [(1, 2), (0, 1)]), kicked(4, [(1, 2), last])]
    backend = Backend(DEVICE)
    placement = backend.place(circuits)
    twirled = with_rates(placement, backend)
    assert placement.device.width == 4 and len({id(each.noise) for each in twirled}) == 1
    for circuit, plain, layered in zip(
        circuits, backend.with_noise(placement), twirled, strict=True
    ):
        assert plain.starts == list(range(circuit.num_qubits))
        assert all(map(layered.prior.model.describes, layers_of(layered)))
        assert_gives_each_z(plain, circuit, plain.ends)
        assert_gives_each_z(layered, circuit, layered.ends)
    again = backend.place(circuits, layout=placement.layout)
    assert [c.fingerprints for c in again.circuits] == [c.fingerprints for c in placement.circuits]


def test_transpiled_circuits_keep_their_qubits_beside_others():
    circuit, layouts = kicked(2, [(0, 1)]), ([5, 6], [2, 1])
    pinned = [transpile(circuit, DEVICE, initial_layout=at, optimization_level=0) for at in layouts]
    backend = Backend(DEVICE)
    free, *others = backend.with_noise(backend.place([circuit, *pinned]))
    assert_gives_each_z(free, circuit, free.ends)
    for compiled, layout in zip(others, layouts, strict=True):
        ends = [compiled.ends[qubit] for qubit in layout]
        assert [compiled.device.qubits[end] for end in ends] == layout
        assert_gives_each_z(compiled, circuit, ends)


def test_what_rules_a_calibration_out_is_an_answer():
    backend, pair = Backend(DEVICE), kicked(3, [(0, 1)])

    def reason(circuit, **asked):
        return why_not_calibrated(backend.place([pair, circuit], layout=[0, 1, 2]), **asked)

    known = with_rates(backend.place([pair], layout=[0, 1, 2]), backend)[0].prior.model
    resetting, deep = pair.copy(), QuantumCircuit(3)
    resetting.reset(0)
    deep.cx([0] * 5001, [1] * 5001)
    assert reason(kicked(3, [(0, 1)], 0.2), known=known) is None
    assert "other layers" in reason(kicked(3, [(1, 2)]), known=known)
    assert "no fractional `rzz`" in reason(pair, fractional=True)
    assert "'reset'" in reason(resetting)
    assert "5,001 two-qubit gates deep" in reason(deep)


def test_a_gate_that_must_keep_its_noisy_label_is_not_taken_for_a_cz():
    model, circuit = NoiseModel(["u", "cx", "rzz"]), QuantumCircuit(2)
    model.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), ["cx", "slow"])
    circuit.append(RZZGate(0.3, label="slow"), [0, 1])
    assert "label 'slow'" in why_not_calibrated(Backend(model).place([circuit]))


def test_a_circuit_too_large_for_the_memory_is_refused_before_it_is_read(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1 << 30)
    circuit = QuantumCircuit(2)
    with circuit.for_loop(range(10**6)):
        circuit.cx(0, 1)
    with pytest.raises(InputError, match=r"Compiling 1,000,001 gates needs about .* fewer gates"):
        mitigate(circuit, "Z0", depolarizing(0.01))


@pytest.mark.parametrize("first", [0, pi / 2, 0.8])
def test_a_calibration_at_one_angle_serves_all_others(first):
    def at(angle):
        circuit = kicked(4, [(0, 1), (1, 2)], angle)
        circuit.rzz(2 * angle, 2, 3)
        return backend.place([circuit], layout=range(4))

    backend = Backend(DEVICE)
    known = with_rates(at(first), backend)[0].prior.model
    for angle in (0, pi / 4, pi / 2, pi, 0.8):
        assert why_not_calibrated(at(angle), known=known) is None


def test_a_sweep_through_special_angles_is_right_on_a_device(tmp_path):
    circuit = kicked(3, [(0, 1), (1, 2)], Parameter("angle"))
    device = imperfect(depolarizing(0.02), qubits=3, seed=1)
    options = {"shots": 16_000, "shots_per_draw": 100, "gains": [1], "max_bases": 1, "seed": 1}
    estimator = Estimator(device, confirm=True, directory=tmp_path, **options)
    for angles in ([0.0], [pi / 2, 0.8, pi]):
        (result,) = estimator.run([(circuit, "IZI", np.transpose([angles]))]).result()
        states = (Statevector(circuit.assign_parameters([angle])) for angle in angles)
        ideal = [state.probabilities([1]) @ [1, -1] for state in states]
        stated = np.hypot(result.data.stds, result.metadata["biases"])
        assert np.all(np.abs(result.data.evs - ideal) < 4 * stated) and stated.max() < 0.06
