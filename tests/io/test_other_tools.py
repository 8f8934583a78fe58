"""OpenQASM as other tools write it, and circuits on physical qubits."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, transpile
from qiskit.quantum_info import Operator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pec_denoiser import InputError, Run, analysis, depolarizing, mitigate, plan, submit
from pec_denoiser.io.loading import load_circuit

THREE = 'OPENQASM 3.0;\ninclude "stdgates.inc";\n'
PHYSICAL = THREE + "sx $1; rz(0.8) $1; sx $1; cx $1, $2;"
COS, SIN = np.cos(0.8), np.sin(0.8)
MANILA = FakeManilaV2()


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "circuit.qasm").write_text(text)
        return load_circuit(tmp_path / "circuit.qasm")

    return read


def assert_values(result, expected):
    assert np.all(np.abs(result.values - expected) <= 4.5 * result.stds + 3 * result.biases + 1e-6)
    assert max(*result.stds, *result.biases) < 0.02


def qubits_that_run(circuit, observables, backend):
    planned = plan(circuit, observables, backend, method="none", shots=100)
    (sent,) = planned.to_circuits()
    return sorted({sent.find_bit(qubit).index for item in sent.data for qubit in item.qubits})


#: Each is ry(0.8) on qubit 0 and a CX.
PAIRS = {
    "PennyLane": 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2];\ncreg c[2];\ngphase(0.2) ;\n'
    "ry(0.8) q[0];\ngphase(-0.7) q[1];\ncx q[0],q[1];\nmeasure q[0] -> c[0];\n",
    "Cirq": THREE + "qubit[2] q;\nsx q[0];\nrz(0.8) q[0];\nsxdg q[0];\ncx q[0],q[1];\n",
    "Braket": "OPENQASM 3.0;\nbit[2] b;\nqubit[2] q;\nry(0.8) q[0];\ncnot q[0], q[1];\n"
    "b[0] = measure q[0];\nmeasure q[1];\n#pragma braket result expectation z(q[0])\n",
    "Braket verbatim": "OPENQASM 3.0;\n#pragma braket verbatim\nbox{\n"
    "prx(0.8, 1.5707963267948966) $0;\ncnot $0, $1;\n}\n",
    "pytket": 'OPENQASM 2.0;\ninclude "hqslib1.inc";\nqreg q[2];\nU1q(0.8,0.5*pi) q[0];\n'
    "h q[1];\nZZ q[0],q[1];\nsdg q;\nh q[1];\n",
}


@pytest.mark.parametrize("tool", PAIRS)
def test_each_tools_file_gives_the_right_values(read, tool):
    found = mitigate(
        read(PAIRS[tool]), ["Z0", "XX", "ZZ"], depolarizing(0.01), method="folded", seed=1
    )
    assert_values(found, [COS, SIN, 1])


def braket_matrices(a=0.3, b=0.5, t=0.7):
    """Braket's definitions, in which the first qubit is the highest bit."""
    c, s, e = np.cos(t / 2), np.sin(t / 2), lambda angle: np.exp(1j * angle)
    root_x = np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2
    crossed = np.fliplr(np.diag([e(-a - b), e(b - a), e(a - b), e(a + b)]))
    return {
        "v": root_x,
        "vi": root_x.conj(),
        "si": np.diag([1, -1j]),
        f"gpi({a})": [[0, e(-a)], [e(a), 0]],
        f"gpi2({a})": np.array([[1, -1j * e(-a)], [-1j * e(a), 1]]) / np.sqrt(2),
        f"xy({t})": [[1, 0, 0, 0], [0, c, 1j * s, 0], [0, 1j * s, c, 0], [0, 0, 0, 1]],
        f"zz({t})": np.diag(e(np.array([-t, t, t, -t]) / 2)),
        f"pswap({a})": np.diag([1, e(a), e(a), 1])[[0, 2, 1, 3]],
        f"cphaseshift01({a})": np.diag([1, e(a), 1, 1]),
        f"ms({a}, {b}, {t})": c * np.eye(4) - 1j * s * crossed,
        "#pragma braket unitary([[1,0,0,0],[0,1,0,0],[0,0,0,-1im],[0,0,1im,0]])": (
            np.diag([1, 1, -1j, 1j])[:, [0, 1, 3, 2]]
        ),
    }


@pytest.mark.parametrize(("call", "matrix"), braket_matrices().items(), ids=braket_matrices())
def test_brakets_gates_have_their_matrices(read, call, matrix):
    width = len(matrix) // 2
    operands = ", ".join(f"q[{k}]" for k in range(width))
    found = read(f"OPENQASM 3.0;\nqubit[{width}] q;\n{call} {operands};\n")
    assert Operator(found).reverse_qargs().equiv(np.array(matrix, complex))


def test_a_defined_gate_takes_its_angles_in_their_written_order(read):
    found = read(THREE + "gate g(theta, phi) a { rx(theta) a; rz(phi) a; }\nqubit q;\ng(1, 2) q;")
    wanted = QuantumCircuit(1)
    wanted.rx(1, 0)
    wanted.rz(2, 0)
    assert Operator(found).equiv(wanted)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("#pragma braket noise bit_flip(0.1) q[0]", "noise channel"),
        ("#pragma other thing", "not known"),
        ("#pragma braket unitary([[1, 1], [0, 1]]) q[0]", "no unitary"),
        ("gpi(0.1, 0.2) q[0];", "takes 1 angles"),
    ],
)
def test_what_may_change_the_circuit_is_refused(read, line, cause):
    with pytest.raises(InputError, match=f"line 3: .*{cause}"):
        read(f"OPENQASM 3.0;\nqubit[1] q;\n{line}\n")


@pytest.mark.parametrize("backend", [depolarizing(0.01), MANILA], ids=["depolarizing", "device"])
def test_physical_qubits_give_the_right_value_in_a_run_directory(read, tmp_path, backend):
    circuit = read(PHYSICAL)
    submit(circuit, ["Z1", "IIZZI"], backend, tmp_path / "run", method="folded", seed=1)
    run = Run(tmp_path / "run")
    run.add_shots(1000)
    assert_values(run.collect(), [-COS, 1])
    assert_values(run.estimate("Z2"), [-COS])
    assert analysis.expectation(circuit, "Z1") == pytest.approx(-COS)


@pytest.mark.parametrize(
    "gates", ["sx $3; cx $3, $4;", "h $3; cz $4, $3;"], ids=["native", "translated"]
)
def test_a_circuit_stays_on_its_physical_qubits(read, gates):
    assert qubits_that_run(read(THREE + gates), "Z4", MANILA) == [3, 4]


@pytest.mark.parametrize("scheduling", [None, "alap"])
def test_qiskits_export_of_a_transpiled_circuit(read, scheduling):
    pair = QuantumCircuit(2)
    pair.ry(0.8, 0)
    pair.cx(0, 1)
    native = transpile(pair, MANILA, initial_layout=[3, 2], scheduling_method=scheduling)
    circuit = read(qasm3.dumps(native))
    assert qubits_that_run(circuit, "Z3", MANILA) == [2, 3]
    assert_values(mitigate(circuit, ["Z3", "X2 X3"], MANILA, method="folded", seed=1), [COS, SIN])


@pytest.mark.parametrize(
    ("gates", "observable", "options", "cause"),
    [
        ("cx $1, $3;", "Z1", {}, r"\$1 and \$3, which no working coupler"),
        ("x $7;", "Z7", {}, r"\$7, which fake_manila lacks"),
        ("cx $1, $2;", "Z0", {}, r"physical qubit 0, but the circuit uses only \[1, 2\]"),
        ("cx $1, $2;", "Z1", {"layout": [3, 4]}, "stays on them"),
    ],
)
def test_physical_qubits_are_never_moved(read, gates, observable, options, cause):
    with pytest.raises(InputError, match=cause):
        plan(read(THREE + gates), observable, MANILA, **options)
