"""No gate takes more two-qubit gates than Qiskit's transpiler gives it, and each stays itself."""

from functools import cache
from itertools import chain, product
from math import pi

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, library
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Clifford, Operator, random_unitary
from qiskit.transpiler import CouplingMap

from pec_denoiser import depolarizing
from pec_denoiser.circuits.steps import is_pair_gate, to_circuit
from pec_denoiser.noise.backend import Backend

ANGLES = (0, pi / 2, -pi / 2, pi, -pi, 3 * pi / 2, 2 * pi, 4 * pi, pi / 4, 0.7)
#: For the second and later angles of a gate.
FURTHER_ANGLES = (0, pi, 0.3)
#: With routing, Qiskit would drop a swap and renumber the qubits.
BEST = {"optimization_level": 3, "routing_method": "none"}
BASES = {"cz": ["cz"], "cx": ["cx"], "ecr": ["ecr"], "fractional": ["cz", "rzz"]}


@cache
def device(basis, width=4):
    """All pairs are coupled, so nothing is routed. ECR runs in one direction only."""
    couplers = CouplingMap.from_full(width, bidirectional=basis != "ecr")
    gates = [*BASES.get(basis, [basis]), "rz", "sx", "x"]
    return Backend(GenericBackendV2(width, gates, coupling_map=couplers, noise_info=False, seed=1))


def alone(gate):
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits[::-1])
    return circuit


@cache
def library_cases():
    """Each standard gate at each angle, with the CX gates of Qiskit's best optimisation level."""
    gates = [library.UnitaryGate(random_unitary(4, seed=1))]
    for gate in library.get_standard_gate_name_mapping().values():
        if isinstance(gate, Gate) and gate.num_qubits > 1:
            count = len(gate.params)
            choices = [ANGLES, *[FURTHER_ANGLES] * min(count - 1, 1), *[[0.0]] * (count - 2)]
            gates += [gate.base_class(*angles) for angles in product(*choices[:count])]
    circuits = list(map(alone, gates))
    # One barrier between the gates keeps them apart, and one call is far quicker than many.
    together = QuantumCircuit(4)
    for circuit in circuits:
        together.compose(circuit, inplace=True)
        together.barrier()
    theirs, counts = (
        transpile(together, basis_gates=["cx", "u"], **BEST),
        [0],
    )
    for item in theirs.data:
        counts[-1] += item.name == "cx"
        counts += [0] * (item.name == "barrier")
    return list(zip(circuits, counts[:-1], strict=True))


def steps_of(compiled):
    return [*compiled.opening, *chain.from_iterable(s.steps for s in compiled.segments)]


def pair_gates(compiled):
    return sum(map(is_pair_gate, steps_of(compiled)))


def written(compiled):
    steps = (step for step in steps_of(compiled) if step.name != "delay")
    return to_circuit(steps, range(compiled.width), compiled.width, measure=False)


def in_layers(compiled):
    """The circuit that is twirled: rounds of one-qubit gates and layers of CZ or RZZ."""
    circuit = to_circuit(compiled.opening, range(compiled.width), compiled.width, measure=False)
    layers, rounds = compiled.segments[0].layered.in_cz
    for layer, unitaries in zip([*layers, ()], rounds, strict=True):
        for qubit, unitary in enumerate(unitaries):
            circuit.unitary(unitary, qubit)
        for gate in layer:
            circuit.cz(*gate) if len(gate) == 2 else circuit.rzz(gate[2], *gate[:2])
    return circuit


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("width", [2, 3, 4])
def test_no_standard_gate_takes_more_than_in_qiskit(basis, width):
    cases = [case for case in library_cases() if case[0].num_qubits == width]
    placement = device(basis, 5).place([circuit for circuit, _ in cases])
    layered = next(placement.layerings(fractional=basis == "fractional"))
    for (circuit, theirs), plain, twirled in zip(cases, placement.plain(), layered, strict=True):
        gate, meant = circuit.data[0].operation, Operator(circuit)
        for ours in (written(plain), in_layers(twirled)):
            assert ours.num_nonlocal_gates() <= theirs, gate
            assert Operator(ours).equiv(meant, atol=1e-7), gate


@pytest.mark.parametrize("basis", ["iswap", "ryy", "rzx", "cp", "rxx"])
def test_nor_on_a_device_with_an_unusual_gate(basis):
    gates = [library.RZZGate(angle) for angle in (0.7, pi / 2, pi)]
    gates += [library.CXGate(), library.SwapGate(), library.XXPlusYYGate(0.4, 0.2)]
    for circuit in map(alone, gates):
        theirs = transpile(circuit, basis_gates=[basis, "rz", "sx", "x"], **BEST)
        ours = written(device(basis).compile(circuit))
        assert ours.num_nonlocal_gates() <= theirs.num_nonlocal_gates(), circuit.data
        assert Operator(ours).equiv(circuit, atol=1e-7)


@pytest.mark.parametrize("angle", [pi / 2, -pi / 2, 1.5708, np.float32(-pi / 2)])
def test_a_quarter_turn_about_zz_is_one_cz_without_a_pulse(angle):
    ours = written(device("cz").compile(alone(library.RZZGate(float(angle)))))
    assert ours.count_ops().keys() == {"cz", "rz"} and ours.count_ops()["cz"] == 1
    assert Operator(ours).equiv(library.RZZGate(float(angle)), atol=1e-5)


@pytest.mark.parametrize("angle", [1e-4, pi / 2 + 1e-4])
def test_an_angle_near_a_special_one_is_kept(angle):
    ours = written(device("cz").compile(alone(library.RZZGate(angle))))
    assert Operator(ours).equiv(library.RZZGate(angle), atol=1e-10, rtol=0)


@pytest.mark.parametrize("name", ["rzz", "rxx", "ryy", "rzx"])
def test_a_clifford_gate_is_written_in_clifford_gates(name):
    gate = library.get_standard_gate_name_mapping()[name].base_class(-pi / 2)
    assert Clifford(written(device("ecr").compile(alone(gate)))) == Clifford(alone(gate))


def test_the_users_own_gates_never_merge():
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.cx(0, 1)
    circuit.rzz(0.3, 0, 1)
    circuit.swap(0, 1)
    assert pair_gates(device("cz").compile(circuit)) == 1 + 1 + 2 + 3
    assert pair_gates(Backend(depolarizing(0.01)).compile(alone(library.RZZGate(0)))) == 1


def test_a_swap_of_the_routing_merges_with_the_gate_before_it():
    line = Backend(GenericBackendV2(4, coupling_map=CouplingMap.from_line(4), seed=1))
    circuit = alone(library.C3XGate())
    short, long = (line.compile(circuit, fewest_gates=fewest) for fewest in (True, False))
    assert short.fewest_gates and pair_gates(short) < pair_gates(long)
    assert short.ends == long.ends and Operator(written(short)).equiv(written(long), atol=1e-7)
