from math import pi

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate, UGate
from qiskit.quantum_info import PTM, Operator, random_unitary

from pec_denoiser import InputError
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.gates import EULER_SETS, choose_gates
from pec_denoiser.circuits.steps import to_circuit
from pec_denoiser.operators.channels import on_pair
from pec_denoiser.operators.paulis import transfer_matrix

angles = st.floats(-7, 7)
ENTANGLERS = [("cx",), ("cz",), ("ecr",), ("cz", "rzz"), ("rxx",), ("unitary",)]


def unitary(steps, width):
    return Operator(to_circuit(steps, range(width), width, measure=False))


def one_way(euler, entanglers):
    names = [*euler, *entanglers, "x"]
    directions = {name: frozenset({(1, 0), (1, 2), (2, 0)}) for name in entanglers}
    return choose_gates(names, names, directions, on_device="unitary" not in entanglers)


@pytest.mark.parametrize("euler", EULER_SETS)
@given(st.tuples(angles, angles, angles))
def test_rotation_template_is_u(euler, chosen):
    gates = one_way(euler, ("cx",))
    steps = gates.rotation(chosen, 0)
    assert unitary(steps, 1).equiv(UGate(*chosen))
    assert [s.name for s in steps] == [s.name for s in gates.rotation((0, 0, 0), 0)]


@pytest.mark.parametrize("entanglers", ENTANGLERS)
@given(angles)
def test_zz_template(entanglers, angle):
    gates = one_way(("rz", "sx"), entanglers)
    assert unitary(gates.zz(angle, (0, 1)), 2).equiv(RZZGate(angle))
    assert [s.name for s in gates.zz(angle, (0, 1))] == [s.name for s in gates.zz(0, (0, 1))]


@pytest.mark.parametrize("entanglers", ENTANGLERS)
@given(angles, st.integers(0, 1000))
def test_translation_keeps_the_unitary_and_obeys_the_device(entanglers, angle, seed):
    circuit = QuantumCircuit(3)
    circuit.y(0)
    circuit.cx(0, 1)
    circuit.rzz(angle, 1, 2)
    circuit.unitary(random_unitary(4, seed=seed), [2, 0])
    circuit.ccx(0, 1, 2)
    circuit.swap(0, 2)
    circuit.ecr(0, 1)
    circuit.cz(2, 1)
    gates = one_way(("rz", "sx"), entanglers)
    steps = gates.translate(read_steps(circuit))
    assert unitary(steps, 3).equiv(circuit, atol=1e-6)
    for step in steps:
        assert step.name in gates.native
        if len(step.qubits) == 2 and gates.on_device:
            assert step.qubits in gates.directions[step.name]
        if step.name == "rzz":
            assert 0 < step.operation.params[0] <= pi / 2


def test_noisy_gates_are_preferred_to_ideal_ones():
    gates = choose_gates(["cx", "cz", "rz", "sx", "u"], ["cz", "u"], {}, on_device=False)
    assert (gates.fixed, gates.euler) == ("cz", ("u",))


def test_a_basis_that_is_not_universal_is_refused():
    with pytest.raises(InputError, match="one-qubit"):
        choose_gates(["cx", "h"], [], {}, on_device=False)
    with pytest.raises(InputError, match="two-qubit"):
        choose_gates(["u"], [], {}, on_device=False)


@given(st.integers(0, 1000))
def test_transfer_matrices_follow_qiskit(seed):
    pair, single = random_unitary(4, seed=seed), random_unitary(2, seed=seed)
    assert np.allclose(transfer_matrix(pair.data), PTM(pair).data)
    assert np.allclose(on_pair(PTM(pair).data, (1, 0), (0, 1)), PTM(pair.reverse_qargs()).data)
    widened = on_pair(transfer_matrix(single.data), (1,), (0, 1))
    assert np.allclose(widened, PTM(single.tensor(np.eye(2))).data)
