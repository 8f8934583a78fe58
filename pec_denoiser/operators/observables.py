"""Observables in the forms that users write them, checked and turned into Pauli sums."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from pec_denoiser.errors import InputError
from pec_denoiser.operators.paulis import LETTERS, PauliSum

#: A Pauli sum takes a byte for each term and qubit, and several copies while it is sorted.
MAX_LETTERS = 10**8
#: The Pauli terms that projectors may expand to: about a second's work for Qiskit.
_MAX_EXPANDED = 2**20

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_TERM = re.compile(
    rf"\s*(?P<signs>(?:[+-]\s*)*)(?P<number>{_NUMBER})?[\s*]*"
    r"(?P<paulis>(?:[IXYZ]_?\d+[\s*]*)+|[IXYZ]+)?\s*",
    re.IGNORECASE,
)


class Observable(NamedTuple):
    """An operator and the name under which its value is printed."""

    label: str
    operator: PauliSum


def read_observables(given: Any, widths: Sequence[int]) -> list[Observable]:
    """One observable or a list of them. `widths` are those allowed, the default first."""
    many = isinstance(given, list | tuple | np.ndarray | PauliList)
    items = list(given) if many and not isinstance(given, Observable) else [given]
    if not items:
        raise InputError('There is no observable to estimate. Give at least one, such as "Z0".')
    return [_read(item, widths) for item in items]


def _read(item: Any, widths: Sequence[int]) -> Observable:
    if isinstance(item, Observable):
        found = item
    elif isinstance(item, str):
        found = Observable(item.strip(), parse(item, widths))
    else:
        operator = _from_qiskit(item, widths)
        found = Observable(describe(operator), operator)
    if found.operator.width not in widths:
        raise InputError(
            f"The observable '{found.label}' acts on {found.operator.width} qubits, but the "
            f"circuit has {widths[0]}. Give one letter a qubit, or name the qubits as in 'Z0 Z1'."
        )
    if not np.isfinite([*found.operator.coefficients, found.operator.constant]).all():
        raise InputError(f"The observable '{found.label}' has a coefficient that is not finite.")
    return found


def _from_qiskit(item: Any, widths: Sequence[int]) -> PauliSum:
    if isinstance(item, SparseObservable):
        _check_expansion(item)
        item = SparsePauliOp.from_sparse_observable(item)
    elif isinstance(item, Pauli):
        item = SparsePauliOp(item)
    if isinstance(item, Mapping) and item:
        _check_size(len(item), widths[0])
        parts = [_read(key, widths).operator for key in item]
        if len({part.width for part in parts}) > 1:
            raise InputError(f"The terms of the observable {dict(item)} differ in width.")
        scaled = [
            part.scaled(factor)
            for part, factor in zip(parts, _real(list(item.values())), strict=True)
        ]
        return PauliSum.total(scaled, parts[0].width)
    if not isinstance(item, SparsePauliOp):
        raise InputError(
            f"An observable is {item!r:.60}. Pass a SparsePauliOp, a Pauli, a label such as "
            "'IZZ' or 'Z0 Z1', or a dict from labels to coefficients."
        )
    x, z = item.paulis.x, item.paulis.z
    letters = np.where(z, 3 - x, x).astype(np.uint8)
    rows, where = np.unique(letters, axis=0, return_inverse=True)
    sums = np.zeros(len(rows), complex)
    np.add.at(sums, where.ravel(), _numbers(item.coeffs) * (-1j) ** item.paulis.phase)
    return PauliSum.collect(rows, _real(sums))


def _check_expansion(item: SparseObservable) -> None:
    """A term with k projectors is a sum of 2^k Pauli strings."""
    kinds = SparseObservable.BitTerm
    projectors = ~np.isin(np.asarray(item.bit_terms), [kinds.X, kinds.Y, kinds.Z])
    running = np.concatenate([[0], np.cumsum(projectors)])
    counts = np.diff(running[np.asarray(item.boundaries)]).tolist()
    terms = sum(2**count for count in counts)
    if terms > max(_MAX_EXPANDED, len(counts)):
        raise InputError(
            f"An observable has up to {max(counts)} projectors in a term. Each doubles the number "
            f"of Pauli strings, and the sum passes the limit of {_MAX_EXPANDED:,}. Project on "
            "fewer qubits, or estimate correlators such as 'Z0 Z1' instead."
        )
    _check_size(terms, item.num_qubits)


def _check_size(terms: int, width: int) -> None:
    if terms * width > MAX_LETTERS:
        raise InputError(
            f"An observable has {terms:,} terms on {width:,} qubits, and their product passes the "
            f"limit of {MAX_LETTERS:,}. Drop its smallest terms, or estimate it in parts."
        )


def _numbers(values: Any) -> np.ndarray:
    try:
        return np.array([complex(value) for value in values])
    except (TypeError, ValueError) as error:
        raise InputError(
            f"An observable has a coefficient that is not a number ({error}). Bind it first."
        ) from error


def _real(values: Any) -> np.ndarray:
    numbers = _numbers(values)
    if not np.isfinite(numbers).all():
        raise InputError("An observable has a coefficient that is NaN or infinite.")
    # An imaginary part below 1e-10 of the largest coefficient is rounding.
    worst = numbers[np.argmax(np.abs(numbers.imag))]
    if abs(worst.imag) > 1e-10 * np.abs(numbers).max():
        raise InputError(
            f"An observable is not Hermitian: it has the coefficient {worst}. Estimate its real "
            "and imaginary parts as two observables."
        )
    return numbers.real


def parse(text: str, widths: Sequence[int]) -> PauliSum:
    """Read a sum such as `0.5 X0 X1 - Z2`, `Z3*Z4` or, in Qiskit's dense order, `IZZ + 2 XII`."""
    plain = text.replace("−", "-").replace("–", "-").strip()
    terms: list[tuple[float, dict[int, int]]] = []
    dense_widths: set[int] = set()
    position = 0
    while position < len(plain) or not terms:
        match = _TERM.match(plain, position)
        assert match is not None
        if not (match["number"] or match["paulis"]) or (terms and not match["signs"]):
            raise InputError(
                f"Cannot read the observable '{text:.80}' at '{plain[position:]:.20}'. Write real "
                "coefficients and Paulis as in '0.5 X0 X1 - Z2', or a Qiskit label as in 'IZZ'."
            )
        position = match.end()
        paulis = (match["paulis"] or "").upper()
        if paulis.isalpha():
            if (
                paulis.startswith("I")
                and match["paulis"][0] == "i"
                and match["paulis"][1:].isupper()
            ):
                raise InputError(
                    f"The observable '{text:.80}' has a factor i and is not Hermitian."
                )
            if paulis != "I" or 1 in widths:
                dense_widths.add(len(paulis))
            factors = [(letter, qubit) for qubit, letter in enumerate(reversed(paulis))]
        else:
            factors = [(letter, int(q)) for letter, q in re.findall(r"([IXYZ])_?(\d+)", paulis)]
        if len({qubit for _, qubit in factors}) < len(factors):
            raise InputError(
                f"The observable '{text:.80}' names a qubit twice in '{paulis.strip()}'."
            )
        sign = (-1) ** match["signs"].count("-")
        coefficient = sign * float(match["number"] or 1)
        terms.append((coefficient, {qubit: LETTERS.index(letter) for letter, qubit in factors}))

    if len(dense_widths) > 1:
        raise InputError(f"The labels in the observable '{text:.80}' differ in length.")
    width = dense_widths.pop() if dense_widths else widths[0]
    _check_size(len(terms), width)
    letters = np.zeros((len(terms), width), np.uint8)
    for row, (_, found) in zip(letters, terms, strict=True):
        if max(found, default=0) >= width:
            raise InputError(
                f"The observable '{text:.80}' names qubit {max(found)}, but the circuit's qubits "
                f"are 0 to {width - 1}."
            )
        row[list(found)] = list(found.values())
    return PauliSum.collect(letters, np.array([coefficient for coefficient, _ in terms]))


def describe(operator: PauliSum, most: int = 4) -> str:
    """A short name for an operator, such as `0.5 X0 X1 - Z2`."""
    terms = list(operator.to_dict().items())
    words = []
    for label, coefficient in terms[:most]:
        size = f"{abs(coefficient):.6g}"
        body = size if label == "I" else label if size == "1" else f"{size} {label}"
        words.append(f"{'-' if coefficient < 0 else '+'} {body}")
    more = f" + … ({len(terms)} terms)" if len(terms) > most else ""
    return (" ".join(words).removeprefix("+ ") or "0") + more
