import numpy as np
import pytest
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector
from scipy.linalg import expm

from pec_denoiser import InputError, trotter_circuit


def hamiltonian(model, qubits, periodic):
    bonds = [[q, (q + 1) % qubits] for q in range(qubits - (not periodic))]
    if model == "xxz":
        terms = [(p, b, 0.8 * w) for b in bonds for p, w in (("XX", 1), ("YY", 1), ("ZZ", 0.4))]
    else:
        terms = [("ZZ", b, 0.8) for b in bonds] + [("X", [q], 0.6) for q in range(qubits)]
    return SparsePauliOp.from_sparse_list(terms, qubits).to_matrix()


@pytest.mark.parametrize("model", ["xxz", "ising"])
@pytest.mark.parametrize(("qubits", "periodic"), [(4, True), (5, True), (5, False)])
def test_error_is_of_second_order(model, qubits, periodic):
    exact = expm(-0.5j * hamiltonian(model, qubits, periodic))
    options = {
        "model": model,
        "periodic": periodic,
        "coupling": 0.8,
        "anisotropy": 0.4,
        "field": 0.6,
    }
    coarse, fine = (
        np.linalg.norm(Operator(trotter_circuit(qubits, 0.5, steps, **options)).data - exact)
        for steps in (8, 16)
    )
    assert coarse / fine == pytest.approx(4, rel=0.02)


def test_half_layers_start_and_end_on_even_bonds():
    circuit = trotter_circuit(8, 1.0, 32)
    bonds = [tuple(circuit.find_bit(q).index for q in item.qubits) for item in circuit.data]
    assert len(bonds) == 4 * (2 * 32 + 1)
    assert bonds[:4] == bonds[-4:] == [(0, 1), (2, 3), (4, 5), (6, 7)]


@pytest.mark.parametrize(
    ("state", "bits"),
    [("neel", "1010"), ("Domain-Wall", "0011"), ("0001", "0001"), ("zero", "0000")],
)
def test_states_are_in_qiskit_order(state, bits):
    assert Statevector(trotter_circuit(4, 0.0, 1, state=state)).equiv(Statevector.from_label(bits))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "heisenburg"}, "Did you mean 'heisenberg'"),
        ({"state": "011"}, "3 bits"),
        ({"time": float("nan")}, "finite"),
        ({"steps": 0}, "at least 1"),
        ({"steps": 10**12}, "limits"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(InputError, match=words):
        trotter_circuit(**{"qubits": 4, "time": 1.0, "steps": 2} | options)
