"""Circuit and Hamiltonian files as users bring them."""

import codecs
import io
import os
import pickle
import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.circuit import Gate
from qiskit.circuit.library import ECRGate, RZZGate
from qiskit.quantum_info import Operator

from pec_denoiser import InputError
from pec_denoiser._util.files import read_json, read_text, write_atomically
from pec_denoiser.io.hamiltonians import load_hamiltonian
from pec_denoiser.io.loading import load_circuit

TWO = 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[3];\ncreg c[3];\n'
THREE = 'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[3] q;\nbit[3] c;\n'
BODY = "// Schrödinger; {\nry(pi/3) q[0];\ncx q[0], q[2];\nU(0.1, 0.2, 3e-1) q[1];\n"
BOTH = pytest.mark.parametrize("head", [TWO, THREE], ids=["qasm2", "qasm3"])


def expected():
    circuit = QuantumCircuit(3)
    circuit.ry(np.pi / 3, 0)
    circuit.cx(0, 2)
    circuit.u(0.1, 0.2, 0.3, 1)
    return circuit


def dumped(circuits, **options):
    stream = io.BytesIO()
    qpy.dump(circuits, stream, **options)
    return stream.getvalue()


@pytest.fixture
def saved(tmp_path):
    def save(content, name="mon état [1].txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


SAVINGS = {
    "plain": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf16 big": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.encode("cp1252"),
    "cr": lambda text: text.replace("\n", "\r"),
    "upper": str.upper,
    "lower": str.lower,
    "title": str.title,
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "no last newline": str.rstrip,
}


@BOTH
@pytest.mark.parametrize("saving", SAVINGS)
def test_a_circuit_is_the_same_however_it_was_saved(saved, head, saving):
    found = load_circuit(saved(SAVINGS[saving](head + BODY)))
    assert Operator(found).equiv(Operator(expected()))


@BOTH
def test_the_version_line_may_be_missing(saved, head):
    assert Operator(load_circuit(saved(head.partition("\n")[2] + BODY))).equiv(expected())


def test_names_that_differ_only_in_case_stay_apart(saved):
    found = load_circuit(saved(THREE + "gate H a { x a; }\nqubit Q;\nH q[0];\nh Q;\n"))
    wanted = QuantumCircuit(4)
    wanted.x(0)
    wanted.h(3)
    assert Operator(found).equiv(wanted)


def test_a_users_gate_is_not_replaced_by_qiskits_of_that_name(saved):
    found = load_circuit(saved(TWO + "gate rzz(t) a, b { rx(t) a; }\nrzz(0.4) q[0], q[1];\n"))
    wanted = QuantumCircuit(3)
    wanted.rx(0.4, 0)
    assert Operator(found).equiv(wanted)


@pytest.mark.parametrize("dumps", [qasm2.dumps, qasm3.dumps])
def test_exported_device_gates_come_back_as_themselves(saved, dumps):
    circuit = QuantumCircuit(2)
    circuit.ecr(1, 0)
    circuit.rzz(0.3, 0, 1)
    found = load_circuit(saved(dumps(circuit)))
    assert [item.operation.base_class for item in found.data] == [ECRGate, RZZGate]
    assert Operator(found).equiv(circuit)


def test_modifiers_aliases_and_index_sets(saved):
    text = THREE + "let ends = q[{0, 2}];\nctrl @ inv @ s ends[0], ends[1];\n/* a;\nb */ h ends;\n"
    wanted = QuantumCircuit(3)
    wanted.csdg(0, 2)
    wanted.h([0, 2])
    assert Operator(load_circuit(saved(text))).equiv(wanted)


@BOTH
@pytest.mark.parametrize(
    ("body", "line", "cause"),
    [
        ("h q[0];\n\nfoo q[1];\n", 7, "foo"),
        ("h r[0];\n", 5, "'r'"),
        ("h q[0];\nh q[3];\n", 6, "range"),
        ("h q[99999999999999999999999];\n", 5, "range"),
        ("h q[0];\ncx q[1], q[1];\n", 6, "uplicate"),
        ("h q[0]\nh q[1];\n", 6, "';'"),
        ("h q[0];\ncx q[0], q", 6, "cut short"),
        ("gate g a {\n h a;\n", 5, "cut short"),
        ("measure q[0] -> c[0];\nif (c == 1) x q[1];\n", 6, "Classical control"),
        ("measure q[1] -> c[1];\nh q[0];\n\ncx q[0], q[1];\nh q[2];\n", 8, "Mid-circuit"),
        ("h q[0];\nrx(1e999) q[0];\nh q[0];\n", 6, "finite"),
        ("h q[0];\nrx(1.0/0) q[0];\n", 6, "zero"),
        ('include "secret.inc";\n', 5, "may include"),
        ("h q[0]; $ ?\nh q[1];\n", 5, ""),
    ],
)
def test_a_refusal_names_file_line_and_cause(saved, capfd, head, body, line, cause):
    path = saved(head + body)
    with pytest.raises(InputError) as refusal:
        load_circuit(path)
    assert str(refusal.value).startswith(f"{path}, line {line}: ")
    assert cause in str(refusal.value)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (THREE + "rx(1/2) q[0];\n", r"line 5: .*1\.0/2"),
        (THREE + "input float theta;\nrx(theta) q[0];\n", "line 5: .*'theta' has no value"),
        (THREE + "while (c[0]) { h q[0]; }\n", "line 5: Classical control"),
        (THREE + "h q[0]; /* open\nx q[0];\n", "never closed"),
        (TWO + "opaque magic a;\nmagic q[0];\n", "line 6: .*'magic'"),
        ((TWO + "qreg größe[1];\n").encode("cp1252"), "line 5, is not UTF-8"),
        (TWO.encode("utf-16")[:-1], "cut short"),
        ("OPENQASM 4.0;\nqubit q;\n", "line 1: OpenQASM 4.0"),
        ("OPENQASM 2.0;\n", "no qubit"),
        ("", "neither OpenQASM nor QPY"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not a text file"),
    ],
)
def test_other_refusals(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        load_circuit(saved(content))


def doubling(levels):
    gates = [f"gate g{k} a {{ g{k - 1} a; g{k - 1} a; }}\n" for k in range(1, levels + 1)]
    return "gate g0 a { x a; }\n" + "".join(gates)


@pytest.mark.parametrize(
    "text",
    [
        TWO + "qreg big[4000000000];\n",
        TWO + "creg big[4000000000];\n",
        TWO + f"qreg big[{'9' * 5000}];\n",
        TWO + "".join(f"qreg r{k}[5000];\n" for k in range(1000)),
        TWO + doubling(45) + "g45 q[0];\n",
        TWO + "qreg r[9000];\n" + doubling(10) + "g10 r;\n",
        TWO + "qreg r[9000];\n" + "h r;\n" * 300,
        TWO + "gate g0 a {}\n" + "".join(f"gate g{k + 1} a {{ g{k} a; }}" for k in range(900)),
        TWO + f"rx({'(' * 50_000}1{')' * 50_000}) q[0];\n",
        THREE + "qubit[4000000000] big;\n",
        THREE + "qubit[100000*100000] big;\n",
        THREE + doubling(45),
        THREE + "qubit[9000] r;\n" + "barrier;\n" * 300,
        THREE + "barrier " + "q, " * 200_000 + "q;",
        THREE + "box {" * 500 + "}" * 500,
        THREE + "ctrl(1000000000) @ x q[0], q[1];\n",
        THREE + "h q[0];" * 200_001,
        "OPENQASM 3.0;\nU(0, 0, 0) $4000000000;\n",
    ],
    ids=lambda text: text[len(TWO) - 12 :][:32],
)
def test_limits_are_refused_in_little_memory(saved, text):
    path = saved(text)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"limit|at most|whole number"):
            load_circuit(path)
        assert tracemalloc.get_traced_memory()[1] < 40 * 2**20
    finally:
        tracemalloc.stop()


@BOTH
@settings(max_examples=60)
@given(st.integers(0, 150), st.integers(0, 4), st.text('qc[](){};,@$/*-="0 \n', max_size=3))
def test_a_damaged_text_loads_or_is_refused(tmp_path_factory, head, start, length, noise):
    path, text = tmp_path_factory.getbasetemp() / "damaged.qasm", head + BODY
    path.write_bytes((text[:start] + noise + text[start + length :]).encode())
    try:
        assert load_circuit(path).num_qubits
    except InputError as refusal:
        assert str(path) in str(refusal)


@pytest.mark.parametrize("version", [13, qpy.QPY_VERSION])
def test_qpy_is_told_by_its_content(saved, version):
    assert load_circuit(saved(dumped(expected(), version=version))) == expected()


def test_qpy_headers_are_checked_before_loading(saved):
    whole = dumped(expected(), version=13)
    for content, cause in [
        (whole[:6] + bytes([12]) + whole[7:], "not safe to evaluate"),
        (whole[:6] + bytes([200]) + whole[7:], "newer Qiskit"),
        (dumped([expected()] * 2), "2 circuits"),
        (whole[:25] + struct.pack("!I", 4_000_000_000) + whole[29:], "4,000,000,000 qubits"),
        (whole[:15], "cut short"),
        (whole[:-30], "cut short"),
    ]:
        with pytest.raises(InputError, match=cause):
            load_circuit(saved(content))


def test_qpy_with_classical_control_is_refused_by_name(saved):
    circuit = QuantumCircuit(2, 1)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    with pytest.raises(InputError, match=r"c\.qpy: .*classical control"):
        load_circuit(saved(dumped(circuit), "c.qpy"))


def test_a_huge_size_inside_a_qpy_definition_does_not_end_the_process(saved):
    gate = Gate("inner", 7, [])
    gate.definition = QuantumCircuit(7)
    circuit = QuantumCircuit(8)
    circuit.append(gate, range(7))
    content, sizes = dumped(circuit, version=13), b"f\x00\x08" + struct.pack("!II", 7, 0)
    assert content.count(sizes) == 1
    huge = content.replace(sizes, b"f\x00\x08" + struct.pack("!II", 4_000_000_000, 0))
    with pytest.raises(InputError, match=r"memory|damaged"):
        load_circuit(saved(huge))


def test_a_pickle_inside_qpy_is_not_run(saved, tmp_path, monkeypatch):
    class Marker:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    monkeypatch.chdir(tmp_path)
    circuit = QuantumCircuit(2)
    circuit.unitary(np.eye(4), [0, 1])
    content = dumped(circuit, version=13)
    payload = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        payload, {"descr": "|O", "fortran_order": False, "shape": ()}
    )
    payload.write(pickle.dumps(Marker()))
    start = content.index(b"\x93NUMPY")
    with pytest.raises(InputError, match="damaged"):
        load_circuit(
            saved(content[:start] + payload.getvalue() + content[start + payload.tell() :])
        )
    assert not (tmp_path / "ran").exists()


TERMS = {"I": -1.5, "X0 X1": 0.5, "Z2": -0.02}


@pytest.mark.parametrize(
    "content",
    [
        "# énergie\n-1.5\n0.5 X0 X1  # bond\n\n-2e-2 Z2\n",
        "# énergie\r\n-1.5 I\r\n+ 0.5 * x0*x1\r\n− 0.02 z2".encode("utf-16"),
        "# énergie\n-1.5 III\n.5 IXX\n-0.02 ZII\n".encode("cp1252"),
        "-1.5 +\n0.25 X0X1 +\n0.25 X1 X0 -\n0.02 Z2\n",
        "(-1.5+0j) [] +\n(0.5+0j) [X0 X1] +\n(-0.02-0j) [Z2]\n",
        'Pauli,Coefficient\n"III",-1.5\n"IXX",0.5\n"ZII",-0.02\n,\n',
        "III\t-1.5\nIXX;0.5\nZ2 -0.02\n",
        "-1.5,III\n0.5,IXX\n-0.02,ZII\n",
        "QubitOperator:\n-1.5 [] +\n0.5 [X0 X1] +\n-0.02 [Z2]",
        "H2 at 0.74 Å,\n,\nPauli,Coefficient\nIII,-1.5\nIXX,0.5\nZII,-0.02\n".encode("cp1252"),
        "sep=;\r\nPauli;Coefficient\r\nIII;-1,5\r\n;\r\nIXX;0,5\r\nZII;-2,0E-02\r\n",
        "III;-1,5\nIXX;0,5\nZII;-0,02\n",
        'Pauli,Coefficient,Note\nIII,-1.5,\n,,\nIXX,0.5,"bond, 2 sites"\nZII,-0.02,Z2\n',
        "III,-1.5,offset\nIXX,0.5,bond\nZII,-0.02\n",
        ",label,coeff\n0,III,-1.5\n1,IXX,0.5\n2,ZII,-0.02\n",
        '{"III": -1.5, "IXX": 0.5, "Z2": -2e-2}',
        '[["", -1.5], ["IXX", 0.5], ["ZII", "(-0.02+0j)"]]',
    ],
)
def test_hamiltonians_in_the_usual_spellings(saved, content):
    label, operator = load_hamiltonian(saved(content, "H2.txt"), [3])
    assert (label, operator.width) == ("H2", 3)
    assert operator.to_dict() == pytest.approx(TERMS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1 Z0\n0,5 Z1\n", "line 2: .*with a point"),
        ("ZII,0,5\n", "line 1: .*with a point"),
        ("ZII;1,250\n", "line 1: .*1.250 or 1250"),
        ("ZII;0,5\nIZI;1.250\n", "line 1: .*line 2 has a point"),
        ("ZII,0.5,2\n", "line 1: .*part of the term"),
        ("Pauli,Coefficient,Weight\nZII,1,2\n", "line 1: .*several columns"),
        ("Pauli,Real,Imag\nZII,1,2\n", "line 2: .*not Hermitian"),
        ("FermionOperator:\n0.5 [0^ 1]\n", "line 1: .*to qubits first"),
        ("Hydrogen\nZII 0.5\n", "line 1: .*put # before it"),
        ("1 Z0\n\nnan Z1\n", "line 3: Cannot read"),
        ("1e999 Z1\n", "line 1: .*not finite"),
        ("(0.5+0.1j) Z1\n", "line 1: .*not Hermitian"),
        ("1 Z0\n1 Z3\n", "line 2: .*qubit 3"),
        ("1 ZII\n1 ZZ\n", "line 2: .*2 letters"),
        ("1 Z0 X0\n", "line 1: .*twice"),
        ("Z0 - 0.5\n", "line 1: .*one term a line"),
        ("0.5 Z0 +\n", "line 1: .*cut short"),
        ('{"Z0": 1, "Z0": 2}', "twice"),
        ('{"Z0": true}', "Cannot read"),
        ('[["Z0", 1], ["Z1"', "cut short"),
        ("# nothing\n", "no term"),
        ("ZII,1\nIZI,\n", "line 2: Cannot read"),
        ("ZII,#N/A\n", "line 1: Cannot read"),
        ("ZII,(1.25)\n", "line 1: .*minus sign"),
        ("1,ZII\n2,\n3,\n", "line 3: .*without a label"),
    ],
)
def test_bad_hamiltonians_are_refused(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        load_hamiltonian(saved(content), [3])


@given(st.dictionaries(st.text("IXYZ", min_size=3, max_size=3), st.floats(-9, 9), min_size=1))
def test_a_hamiltonian_keeps_qiskits_order_and_every_digit(tmp_path_factory, terms):
    path = tmp_path_factory.getbasetemp() / "h.txt"
    path.write_text("".join(f"{label} {value!r}\n" for label, value in terms.items()))
    operator = load_hamiltonian(path, [3]).operator
    labels = ["".join("IXYZ"[letter] for letter in row[::-1]) for row in operator.letters]
    assert dict(zip(labels, operator.coefficients, strict=True)) == {
        label: value for label, value in terms.items() if value and label != "III"
    }
    assert operator.constant == terms.get("III", 0)


def test_files_that_cannot_be_read(saved, tmp_path):
    saved("x" * 2000, "Bell.qasm")
    with pytest.raises(InputError, match=r"Did you mean .*Bell\.qasm"):
        read_text(tmp_path / "bel.qasm", "circuit")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path, "circuit")
    with pytest.raises(InputError, match="limit"):
        read_text(tmp_path / "Bell.qasm", "circuit", most=1999)
    with pytest.raises(InputError, match="not whole JSON"):
        read_json(saved("[" * 100_000), "table")


def test_writing_follows_a_link_and_leaves_no_scratch_file(saved, tmp_path):
    (tmp_path / "link").symlink_to(saved("old", "real"))
    write_atomically(tmp_path / "link", "new")
    assert (tmp_path / "real").read_text() == "new"
    assert sorted(os.listdir(tmp_path)) == ["link", "real"]
