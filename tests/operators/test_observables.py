import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import Parameter
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

from pec_denoiser import InputError
from pec_denoiser.operators.observables import describe, parse, read_observables
from pec_denoiser.operators.paulis import PauliSum


@pytest.mark.parametrize(
    ("written", "terms"),
    [
        ("Z1 Z2", {"Z1 Z2": 1}),
        ("z1*z2", {"Z1 Z2": 1}),
        ("0.5*X0X1", {"X0 X1": 0.5}),
        ("0.5 X0 X1 − Z2 + 3", {"X0 X1": 0.5, "Z2": -1, "I": 3}),
        ("1e-1 Y_2", {"Y2": 0.1}),
        ("IXZ", {"Z0 X1": 1}),
        ("-IIZ + 2 * ZII", {"Z0": -1, "Z2": 2}),
        ("Z0 - Z0", {}),
        (Pauli("-YIX"), {"X0 Y2": -1}),
        ({"IIZ": 2, "X1": -1}, {"Z0": 2, "X1": -1}),
        (SparsePauliOp(["IIY", "IIY", "III"], [1 + 1j, 1 - 1j, 4]), {"Y0": 2, "I": 4}),
        (SparseObservable("II0"), {"Z0": 0.5, "I": 0.5}),
    ],
)
def test_forms(written, terms):
    assert read_observables(written, [3])[0].operator.to_dict() == terms


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("Z3", "names qubit 3"),
        ("ZZ", "acts on 2 qubits"),
        ("Z0 Z0", "twice"),
        ("Z0 +", "Cannot read"),
        ("1j Z0", "not Hermitian"),
        ("nan Z0", "Cannot read"),
        ("1e999 Z0", "not finite"),
        ("Z0 0.5", "Cannot read"),
        ("Z0*2", "Cannot read"),
        ("", "Cannot read"),
        ("iZZ", "not Hermitian"),
        (Pauli("iIIZ"), "not Hermitian"),
        (SparsePauliOp("IIZ", np.nan), "NaN"),
        (SparsePauliOp("IIZ", np.array([Parameter("a")])), "not a number"),
        ([], "no observable"),
        (3.0, "SparsePauliOp"),
    ],
)
def test_refusals(written, words):
    with pytest.raises(InputError, match=words):
        read_observables(written, [3])


@given(st.dictionaries(st.text("IXYZ", min_size=3, max_size=3), st.integers(-9, 9), min_size=1))
def test_printed_forms_read_back(terms):
    found = read_observables(SparsePauliOp.from_list(terms.items()), [3])[0].operator
    assert parse(describe(found, most=64), [3]).to_dict() == found.to_dict()
    assert PauliSum.from_dict(found.to_dict(), 3).to_dict() == found.to_dict()
