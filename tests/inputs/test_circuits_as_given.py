"""Users' own gates, loops, measurements, layouts and devices in pieces."""

import io
import subprocess
import sys
from itertools import combinations

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, qpy, transpile
from qiskit.circuit import Gate, Instruction, Parameter
from qiskit.circuit.library import RVGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, SparsePauliOp, random_unitary
from qiskit_aer.noise import depolarizing_error
from qiskit_ibm_runtime.circuit import MidCircuitMeasure, MidCircuitReset
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pec_denoiser import Estimator, InputError, MitigationWarning, depolarizing, mitigate
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.inputs import evolution
from pec_denoiser.circuits.observables import input_notes
from pec_denoiser.io.loading import load_circuit
from pec_denoiser.io.qasm import read_qasm
from pec_denoiser.noise.backend import Backend
from tests.inputs.support import check_mitigated, exact, pair
from tests.support import ideal_values, random_circuit

NAMES = [
    *("save_parity", "save_statevector", "measure_2", "measure", "reset", "reset_2", "box"),
    *("delay", "barrier", "cx", "ccx", "x", "rzz", "unitary", "id", "initialize", "kraus"),
    *("for_loop", "if_else", "break_loop", "swap", "permutation", "global_phase"),
]
LABELS = ["Z0", "X0 Y1", "Y1 Z2", "X2"]
START = random_circuit(3, 2, np.random.default_rng(1))


def body(width):
    circuit = QuantumCircuit(width)
    circuit.ry(0.7, range(width))
    for qubit in range(1, width):
        circuit.crx(1.1, qubit - 1, qubit)
    return circuit


class Subclass(Gate):
    def _define(self):
        self.definition = body(self.num_qubits)


class MatrixOnly(Gate):
    def __array__(self, dtype=None, copy=None):
        return Operator(body(self.num_qubits)).data


def named(form, name, width):
    made = form(name, width, 0, []) if form is Instruction else form(name, width, [])
    if form in (Gate, Instruction):
        made.definition = body(width)
    return made


@pytest.mark.parametrize("form", [Gate, Instruction, Subclass, MatrixOnly])
def test_a_users_gate_is_its_definition_whatever_its_name(form):
    for width in (1, 2, 3):
        expected = ideal_values(START.compose(body(width)), LABELS)
        for name in NAMES[:: 1 if width < 3 else 3]:
            circuit = START.compose(named(form, name, width), range(width))
            assert exact(circuit, LABELS) == pytest.approx(expected, abs=1e-5), name
            assert len(evolution(circuit).data) == len(circuit.data), name


@pytest.mark.parametrize("name", ["barrier", "delay", "cx", "x", "swap"])
def test_names_mean_nothing_inside_definitions_and_under_controls(name):
    outer = Gate("outer", 2, [])
    outer.definition = QuantumCircuit(2).compose(named(Gate, name, 2))
    for gate in (outer, named(Gate, name, 2)):
        circuit = START.compose(gate, [0, 1]).compose(gate.control(1, annotated=True))
        plain = START.compose(body(2)).compose(body(2).control(1, annotated=False))
        assert exact(circuit, LABELS) == pytest.approx(ideal_values(plain, LABELS), abs=1e-5)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (2, n)
        for n in (
            "save_parity",
            "measure_2",
            "box",
            "delay",
            "bit",
            "let",
            "store",
            "unitary",
            "rzz",
        )
    ]
    + [(3, n) for n in ("save_parity", "measure_2", "unitary", "store", "kraus", "ecr")],
)
def test_a_gate_in_openqasm_is_its_definition(version, name):
    library = {2: "qelib1.inc", 3: "stdgates.inc"}[version]
    circuit = read_qasm(
        f'OPENQASM {version}.0; include "{library}"; gate {name} a, b {{ ry(0.8) a; cx a, b; }}'
        f"qreg q[2]; {name} q[0], q[1];"
    )
    assert exact(circuit, ["Z1", "XX"]) == pytest.approx([np.cos(0.8), np.sin(0.8)], abs=1e-6)


def test_the_libraries_own_instructions_are_known_also_after_qpy():
    circuit = QuantumCircuit(2, 1)
    circuit.x([0, 1])
    circuit.save_statevector()
    circuit.save_probabilities_dict()
    circuit.append(MidCircuitReset(), [0])
    circuit.append(MidCircuitMeasure(), [1], [0])
    qpy.dump(circuit, stream := io.BytesIO())
    for found in (circuit, *qpy.load(io.BytesIO(stream.getvalue()))):
        assert exact(found, ["Z0", "Z1"]) == pytest.approx([1, -1])
    for unknown, words in [
        (Gate("save_parity", 1, []), "'save_parity' has no unitary matrix"),
        (RVGate(np.inf, 0, 0), "'rv' fails"),
        (Instruction("delay", 1, 0, []), "'delay' has no definition"),
        (depolarizing_error(0.1, 1).to_instruction(), "noise channel"),
    ]:
        with pytest.raises(InputError, match=words):
            read_steps(pair().compose(unknown, [0]))


def looped(angle=0.4):
    circuit = QuantumCircuit(2)
    circuit.ry(0.8, 0)
    with circuit.for_loop(range(3)):
        circuit.rzz(0.3, 0, 1)
        circuit.rx(angle, [0, 1])
    return circuit


def test_a_loop_through_every_door(tmp_path):
    expected = [0.643716]
    check_mitigated(looped(), "Z0", expected)
    job = Estimator(depolarizing(0.01), seed=1).run([(looped(Parameter("a")), "IZ", [0.4])])
    data = job.result()[0].data
    assert data.evs == pytest.approx(expected[0], abs=4.5 * data.stds)
    transpiled = transpile(looped(), FakeManilaV2(), initial_layout=[3, 4], seed_transpiler=0)
    assert exact(transpiled, "IZ", Backend.of(FakeManilaV2())) == pytest.approx(expected, abs=1e-6)
    assert exact(read_qasm(qasm3.dumps(looped())), "Z0") == pytest.approx(expected, abs=1e-6)
    assert exact(read_qasm(qasm3.dumps(transpiled)), "Z3") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("loop", "angle"),
    [
        ("for int i in [0:3] { rx(0.1 * i) q; }", 0.6),
        ("for uint i in [6:-2:2] rx(0.1 * i) q;", 1.2),
        ("for int i in {1, 4} { for int j in [1:2] { rx(0.1 * i * j) q; } }", 1.5),
        ("for int i in [1:9] { rx(0.1 * i) q; break; x q; }", 0.1),
    ],
)
def test_loops_in_openqasm_3(loop, angle):
    circuit = read_qasm(f'OPENQASM 3.0; include "stdgates.inc"; qubit q; {loop}')
    assert exact(circuit, "Y") == pytest.approx([-np.sin(angle)], abs=1e-6)


def test_control_that_is_decided_as_it_runs_and_endless_loops_are_refused():
    waits, chooses, endless = (QuantumCircuit(1, 1) for _ in range(3))
    with waits.while_loop((0, 0)):
        waits.measure(0, 0)
    with chooses.switch(0) as case, case(1):
        chooses.x(0)
    with endless.for_loop(range(10**6)), endless.for_loop(range(10**6)):
        endless.x(0)
    for circuit, words in ((waits, "'while_loop'"), (chooses, "'switch'"), (endless, "limit")):
        with pytest.raises(InputError, match=words):
            read_steps(circuit)


def measured(*rest):
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    circuit.cx(0, 1)
    for name, qubit in rest:
        circuit.measure(qubit, qubit) if name == "measure" else getattr(circuit, name)(qubit)
    return circuit


@pytest.mark.parametrize(
    ("rest", "observable", "noted"),
    [
        ([("measure", 0), ("x", 1)], "XX", True),
        ([("measure", 0)], "YY + ZZ", True),
        ([("measure", 0), ("x", 1), ("measure", 1)], "XX", True),
        ([("measure", 0), ("h", 1)], "X1 Z0", False),
        ([("measure", 0), ("measure", 1)], "XX", False),
        ([("measure", 0), ("reset", 0), ("h", 0)], "X0", False),
    ],
)
def test_a_dropped_measurement_is_named_where_it_matters(rest, observable, noted):
    notes = input_notes(measured(*rest), observable)
    assert ["measurement of qubit 0" in note for note in notes] == [True] * noted


def test_what_may_follow_a_measurement():
    assert exact(measured(("measure", 0), ("reset", 0)), ["Z0", "Z1", "XX"]) == pytest.approx(
        [1, 0, 0], abs=1e-6
    )
    assert len(read_steps(measured(("measure", 0), *[("x", 0), ("y", 0)] * 2))) == 2
    for rest in ([("x", 0)], [("h", 0), ("measure", 0), ("h", 0)]):
        with pytest.raises(InputError, match="measures qubit 0 and then applies"):
            read_steps(measured(("measure", 0), *rest))


def laid_out(size):
    circuit = QuantumCircuit(3)
    for qubit, angle in enumerate((0.3, 0.9, 2.0)):
        circuit.ry(angle, qubit)
    circuit.cz(0, 1)
    circuit.cz(1, 2)
    return transpile(circuit, GenericBackendV2(size, seed=0), initial_layout=[1, 2, 0])


def test_a_layout_is_named_only_where_two_readings_differ():
    exactly, wider, labels = laid_out(3), laid_out(4), ["IIZ", "IZI", "ZII"]
    assert exact(exactly, labels) == pytest.approx(np.cos([2.0, 0.3, 0.9]), abs=1e-6)
    assert exact(wider, labels) == pytest.approx(np.cos([0.3, 0.9, 2.0]), abs=1e-6)
    for circuit, given in ((exactly, labels), (wider, "Z0"), (wider, "ZIII")):
        (note,) = input_notes(circuit, given)
        assert "[1, 2, 0]" in note
    placed = SparsePauliOp("IIZ").apply_layout(wider.layout)
    for circuit, given in ((exactly, ["ZZZ", "Z0 + Z1 + Z2"]), (wider, [*labels, placed])):
        assert not input_notes(circuit, given)


@pytest.mark.parametrize(
    ("circuit", "observable", "words"),
    [
        (laid_out(3), "IIZ", r"\[1, 2, 0\]"),
        (measured(("measure", 0), ("x", 1)), "XX", "measurement of qubit 0"),
    ],
    ids=["layout", "measurement"],
)
def test_notes_reach_the_result(circuit, observable, words):
    with pytest.warns(MitigationWarning, match=words) as caught:
        result = mitigate(circuit, observable, depolarizing(0.01), seed=1)
    assert str(caught[0].message) in result.warnings
    job = Estimator(depolarizing(0.01), seed=1).run([(circuit, observable)])
    assert input_notes(circuit, observable)[0].split("'")[-1] in "".join(
        job.result()[0].metadata["warnings"]
    )


def test_gates_added_after_transpiling_stay_on_their_qubits():
    device = Backend.of(FakeManilaV2())
    circuit = transpile(pair(), device.source, initial_layout=[1, 0])
    circuit.h(1)
    circuit.cz(1, 2)
    assert device.compile(circuit).device.qubits == (0, 1, 2)
    assert exact(circuit, ["Z1", "Z2"], device) == pytest.approx(
        ideal_values(circuit, ["Z1", "Z2"]), abs=1e-6
    )
    circuit.cx(0, 4)
    with pytest.raises(InputError, match=r"\$0 and \$4.*Transpile the whole circuit"):
        device.compile(circuit)


def islands(*sizes):
    """A device of separate lines."""
    starts = np.cumsum([0, *sizes]).tolist()
    couplers = [[q, q + 1] for q in range(starts[-1] - 1) if q + 1 not in starts]
    return GenericBackendV2(starts[-1], coupling_map=couplers, seed=0)


def cliques(*groups):
    circuit = QuantumCircuit(1 + max(map(max, groups)))
    for group in groups:
        circuit.ry(0.3 + group[0], group)
        for bond in combinations(group, 2):
            circuit.unitary(random_unitary(4, seed=sum(bond)), bond)
    return circuit


@pytest.mark.parametrize(
    ("sizes", "groups", "layout"),
    [
        ((3, 2), [(0, 1, 2), (3, 4)], None),
        ((2, 3), [(0, 2, 4), (1, 3)], None),
        ((3, 2), [(0, 1, 2), (3, 4)], [2, 0, 1, 4, 3]),
        ((1, 3, 2), [(0,), (1, 2), (3, 4, 5)], None),
        (
            (4, 3),
            [(0, 1, 2), (3, 4), (5, 6)],
            None,
        ),  # Largest first fails.
    ],
)
def test_a_device_in_pieces(sizes, groups, layout):
    circuit, device = cliques(*groups), Backend.of(islands(*sizes))
    labels = [f"{letter}{qubit}" for qubit in range(circuit.num_qubits) for letter in "XZ"]
    expected = ideal_values(circuit, labels)
    assert exact(circuit, labels, device, layout=layout) == pytest.approx(expected, abs=1e-5)


def test_values_and_refusals_on_a_device_in_pieces():
    circuit = cliques((0, 1, 2), (3, 4))
    check_mitigated(circuit, ["Z0", "Z4"], ideal_values(circuit, ["Z0", "Z4"]), islands(3, 2))
    device = Backend.of(islands(3, 2))
    with pytest.raises(InputError, match=r"groups of \[4\] qubits.*islands of \[3, 2\]"):
        device.compile(cliques((0, 1, 2, 3)))
    with pytest.raises(InputError, match="not connected by working couplers"):
        device.compile(circuit, layout=[0, 1, 3, 2, 4])


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v binds on Linux alone")
def test_a_sound_qpy_file_loads_also_under_a_memory_limit(tmp_path):
    circuit = QuantumCircuit(2)
    for angle in np.linspace(0, 1, 5000):
        circuit.rx(angle, 0)
        circuit.cx(0, 1)
    with open(path := tmp_path / "long.qpy", "wb") as file:
        qpy.dump(circuit, file)
    assert load_circuit(path) == circuit
    code = f"from pec_denoiser.io.loading import *; print(len(load_circuit({str(path)!r})))"
    limited = ["sh", "-c", 'ulimit -v 4000000; exec "$0" -c "$1"', sys.executable, code]
    assert subprocess.run(limited, capture_output=True, text=True).stdout == "10000\n"
