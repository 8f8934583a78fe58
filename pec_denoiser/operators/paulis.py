"""Pauli strings as arrays of letters, and Pauli transfer matrices."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy.sparse

LETTERS = "IXYZ"
X, Y, Z = 1, 2, 3

#: +1 where two letters commute, and −1 where they do not.
COMMUTES = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
_ONE = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_MATRICES = {2: _ONE, 4: np.array([np.kron(high, low) for high in _ONE for low in _ONE])}


def transfer_matrix(unitary: np.ndarray) -> np.ndarray:
    """The Pauli transfer matrix of a one- or two-qubit unitary."""
    size = len(unitary)
    paulis = _MATRICES[size]
    images = (unitary @ paulis @ unitary.conj().T).reshape(size * size, -1)
    matrix = (paulis.reshape(size * size, -1).conj() @ images.T).real / size
    matrix[np.abs(matrix) < 1e-15] = 0.0
    return matrix


def indices_of(letters: np.ndarray) -> np.ndarray:
    """Where each row of letters stands in a vector of 4^n Pauli coefficients."""
    return letters.astype(np.int64) @ 4 ** np.arange(letters.shape[-1])


def letters_of(indices: np.ndarray, width: int) -> np.ndarray:
    """The inverse of `indices_of`."""
    return ((np.asarray(indices)[..., None] >> 2 * np.arange(width)) & 3).astype(np.uint8)


def distinct_strings(letters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in order, and the place of each row among them.

    Rows are compared as bytes, which is many times faster than `np.unique` along an axis.
    """
    letters = np.ascontiguousarray(letters, np.uint8)
    if not letters.size:
        return letters[:1], np.zeros(len(letters), int)
    rows = letters.view(f"V{letters.shape[1]}").ravel()
    _, first, where = np.unique(rows, return_index=True, return_inverse=True)
    return letters[first], where


def product_vector(factors: Sequence[np.ndarray], dtype: type = np.float64) -> np.ndarray:
    """The tensor product of one short vector per qubit, qubit 0 first."""
    vector: np.ndarray = np.ones(1, dtype)
    for factor in factors:
        vector = np.multiply.outer(np.asarray(factor, dtype), vector).ravel()
    return vector


def product_vectors(factors: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """`product_vector` for each entry along the first axis."""
    vectors: np.ndarray = np.ones((len(factors), 1), dtype)
    for factor in factors.astype(dtype).swapaxes(0, 1):
        vectors = (factor[:, :, None] * vectors[:, None]).reshape(len(factors), -1)
    return vectors


def dense_label(letters: np.ndarray) -> str:
    """A Pauli string as Qiskit writes it, with qubit 0 on the right."""
    return "".join(LETTERS[letter] for letter in letters[::-1])


def dense_letters(label: str) -> np.ndarray:
    """The inverse of `dense_label`."""
    return np.array([LETTERS.index(letter) for letter in reversed(label)], np.uint8)


def sparse_label(letters: np.ndarray) -> str:
    """A Pauli string in the form `Z3 Z4`; the identity is `I`."""
    return _sparse_label(np.asarray(letters, np.uint8).tobytes())


@lru_cache(2**14)
def _sparse_label(letters: bytes) -> str:
    """The observables of a series name the same few thousand strings a million times."""
    return " ".join(f"{LETTERS[letter]}{q}" for q, letter in enumerate(letters) if letter) or "I"


@dataclass(frozen=True, eq=False)
class PauliSum:
    """A real combination of distinct Pauli strings, with the identity kept apart.

    Attributes:
        letters: one row a term and one column a qubit, with I, X, Y, Z as 0 to 3.
        coefficients: one number a term.
        constant: the coefficient of the identity.
    """

    letters: np.ndarray
    coefficients: np.ndarray
    constant: float = 0.0

    @classmethod
    def collect(
        cls, letters: np.ndarray, coefficients: np.ndarray, constant: float = 0.0
    ) -> PauliSum:
        """Add up equal strings, drop those that cancel, and set the identity aside."""
        rows, where = distinct_strings(letters)
        sums = np.bincount(where, coefficients, len(rows))
        identity = ~rows.any(axis=1)
        keep = ~identity & (sums != 0)
        return cls(rows[keep], sums[keep].astype(float), constant + float(sums[identity].sum()))

    @classmethod
    def total(cls, parts: Sequence[PauliSum], width: int) -> PauliSum:
        """The sum of `parts`."""
        return cls.collect(
            np.concatenate([np.zeros((0, width), np.uint8), *(part.letters for part in parts)]),
            np.concatenate([np.zeros(0), *(part.coefficients for part in parts)]),
            sum(part.constant for part in parts),
        )

    @classmethod
    def from_dict(cls, terms: dict[str, float], width: int) -> PauliSum:
        """The inverse of `to_dict`."""
        letters = np.zeros((len(terms), width), np.uint8)
        for row, label in zip(letters, terms, strict=True):
            for letter, qubit in re.findall(r"([XYZ])(\d+)", label):
                row[int(qubit)] = LETTERS.index(letter)
        return cls.collect(letters, np.array(list(terms.values())))

    def to_dict(self) -> dict[str, float]:
        """Sparse labels and their coefficients, the largest first."""
        order = np.argsort(-np.abs(self.coefficients), kind="stable")
        terms = {sparse_label(self.letters[k]): float(self.coefficients[k]) for k in order}
        return terms | ({"I": self.constant} if self.constant else {})

    def __len__(self) -> int:
        return len(self.coefficients)

    @property
    def width(self) -> int:
        return self.letters.shape[1]

    @property
    def support(self) -> tuple[int, ...]:
        """The qubits on which some term acts."""
        return tuple(np.flatnonzero(self.letters.any(axis=0)).tolist())

    @property
    def norm(self) -> float:
        """The root of the sum of squared coefficients, the identity's left out."""
        return float(np.linalg.norm(self.coefficients))

    def select(self, rows: np.ndarray | Sequence[int]) -> PauliSum:
        """The chosen terms, without the constant."""
        return PauliSum(self.letters[rows], self.coefficients[rows])

    def scaled(self, factor: float) -> PauliSum:
        return PauliSum(self.letters, factor * self.coefficients, factor * self.constant)

    def with_terms(self, parts: Sequence[PauliSum]) -> PauliSum:
        """This operator's constant plus `parts`, which take the place of its terms."""
        return PauliSum.total(
            [PauliSum(self.letters[:0], np.zeros(0), self.constant), *parts], self.width
        )

    @property
    def key(self) -> bytes:
        """Equal for sums with the same terms in the same order, whatever their constants."""
        return self.letters.tobytes() + self.coefficients.tobytes()

    def moved(self, places: Sequence[int], width: int) -> PauliSum:
        """The same operator with qubit k at `places[k]`. Unused qubits may have any place."""
        letters = np.zeros((len(self), width), np.uint8)
        for qubit in self.support:
            letters[:, places[qubit]] = self.letters[:, qubit]
        return PauliSum.collect(letters, self.coefficients, self.constant)

    def on(self, qubits: Sequence[int]) -> PauliSum:
        """The same terms on `qubits`, numbered from 0. Beyond its width it is the identity."""
        padded = np.pad(self.letters, ((0, 0), (0, 1)))
        return replace(self, letters=padded[:, np.minimum(np.array(qubits, int), self.width)])

    def vector(self, qubits: Sequence[int], dtype: type = np.float64) -> np.ndarray:
        """All 4^n coefficients on `qubits`, which must hold the support."""
        vector: np.ndarray = np.zeros(4 ** len(qubits), dtype)
        vector[indices_of(self.on(qubits).letters)] = self.coefficients
        vector[0] = self.constant
        return vector


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """An inner product that is summed in double precision."""
    return float(np.multiply(first, second).sum(dtype=np.float64))


def single_strings(letters: np.ndarray) -> list[PauliSum]:
    """Each row of letters as an operator of its own."""
    one, identity = np.ones(1), PauliSum(letters[:0], np.zeros(0), 1.0)
    return [PauliSum(row[None], one) if row.any() else identity for row in letters]


def common_strings(operators: Sequence[PauliSum]) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """The distinct strings of all operators, and a row of coefficients for each operator."""
    letters, where = distinct_strings(np.concatenate([o.letters for o in operators]))
    owners = np.repeat(np.arange(len(operators)), list(map(len, operators)))
    values = np.concatenate([operator.coefficients for operator in operators])
    return letters, scipy.sparse.csr_array(
        (values, (owners, where)), shape=(len(operators), len(letters))
    )


def overlap(first: PauliSum, second: PauliSum) -> float:
    """The sum of the products of two operators' coefficients, constants aside."""
    table = common_strings([first, second])[1]
    return float((table[[0]] * table[[1]]).sum())
