"""Observables in the forms that users write them, checked and turned into Pauli sums."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives.containers import ObservablesArray
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from pec_denoiser.errors import InputError
from pec_denoiser.operators.paulis import LETTERS, PauliSum, distinct_strings

#: A Pauli sum takes a byte for each term and qubit, and several copies while it is sorted.
MAX_LETTERS = 10**8
#: The Pauli terms that projectors may expand to: about a second's work for Qiskit.
_MAX_EXPANDED = 2**20
#: An imaginary part below this share of the largest coefficient is rounding.
ROUNDING = 1e-10
#: The range of an observable's largest coefficient. The engines square coefficients in single
#: precision, which spans 1e-38 to 3e38, and the rest is room for sums and for damped signals.
_SMALLEST, _LARGEST = 1e-16, 1e17
#: A term this far below the largest changes no digit of a value, and its square could underflow.
_NEGLIGIBLE = 1e-40

REAL = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
#: A number as Python prints it, such as 0.5, 0j or (0.5-0j).
_NUMBER = rf"\(\s*[+-]?{REAL}(?:\s*[+-]\s*{REAL})?j\s*\)|{REAL}j?"
_TERM = re.compile(
    rf"\s*(?P<signs>(?:[+-]\s*)*)(?P<number>{_NUMBER})?[\s*]*(?P<bracket>\[\s*)?"
    r"(?P<paulis>(?:[IXYZ]_?\d+[\s*]*)+|[IXYZ]+)?(?(bracket)\s*\])\s*",
    re.IGNORECASE,
)
#: Qiskit's letters: Paulis, and projectors on the eigenstates of Z (0, 1), X (+, -) and Y (r, l).
_LABEL = re.compile(r"[-+01rlIXYZ]+")


class Observable(NamedTuple):
    """An operator and the name under which its value is printed."""

    label: str
    operator: PauliSum


class ByIndex(Observable):
    """An observable that was written with qubit numbers, as `Z0 Z1` is, and so gave no width."""


def read_observables(given: Any, widths: Sequence[int]) -> list[Observable]:
    """One observable or an array of them, row by row. `widths` are those allowed, default first."""
    found = [_in_range(_read(item, widths)) for item in _items(given)]
    if not found:
        raise InputError('There is no observable to estimate. Give at least one, such as "Z0".')
    return found


def _in_range(found: Observable) -> Observable:
    sizes = np.abs(found.operator.coefficients)
    largest = sizes.max(initial=0)
    if largest and not _SMALLEST <= largest <= _LARGEST:
        unit = f"1e{np.floor(np.log10(largest)):.0f}"
        raise InputError(
            f"The largest coefficient of '{found.label:.80}' is {largest:.3g}, outside the range "
            f"from {_SMALLEST:g} to {_LARGEST:g} in which we compute. Divide the observable by "
            f"{unit}, and multiply its value and errors by {unit}."
        )
    if (kept := sizes >= _NEGLIGIBLE * largest).all():
        return found
    return found._replace(operator=found.operator.with_terms([found.operator.select(kept)]))


def _items(given: Any) -> Iterator[Any]:
    if isinstance(given, ObservablesArray):
        given = given.sparse_observables_array()
    if isinstance(given, list | tuple | np.ndarray | PauliList) and not isinstance(
        given, Observable
    ):
        for item in given.ravel() if isinstance(given, np.ndarray) else given:
            yield from _items(item)
    else:
        # HDF5 hands out text as bytes.
        yield given.decode(errors="replace") if isinstance(given, bytes) else given


def is_projector_label(text: Any, widths: Sequence[int]) -> bool:
    """Whether `text` is read as a label of Qiskit's with projectors, and not as a sum of ours."""
    if not isinstance(text, str) or not _LABEL.fullmatch(text) or set(text) <= set(LETTERS):
        return False
    if len(text) not in widths:
        # These are labels of a wrong length, which must not pass as the numbers 11 or 1·I.
        return bool(re.fullmatch(r"[-+01rl]{2,}|[01]+I+", text))

    def is_term(term: str) -> bool:
        if not re.fullmatch(r"([IXYZ](0|1\d*))+", term):
            return term == "1" or (set(term) <= set(LETTERS) and len(term) in widths)
        qubits = [int(number) for number in re.findall(r"\d+", term)]
        return len(set(qubits)) == len(qubits) and max(qubits) < widths[0]

    terms = re.split("[+-]", text[1:] if text[0] in "+-" else text)
    return not (re.search("[XYZ]", text) and all(map(is_term, terms)))


def labels_with_two_readings(given: Any, widths: Sequence[int]) -> list[str]:
    """Texts such as `Z0Z1` on four qubits, which we read as sums and Qiskit as projectors.

    `Z0` on two qubits is so common that it counts only in the company of labels with projectors.
    """
    keys = (
        key for item in _items(given) for key in (item if isinstance(item, Mapping) else [item])
    )
    labels = [k for k in keys if isinstance(k, str) and len(k) in widths and _LABEL.fullmatch(k)]
    sums = [text for text in labels if not is_projector_label(text, widths)]
    shortest = 2 if len(sums) < len(labels) else 3
    return [text for text in sums if len(text) >= shortest and not text.isalpha()]


def names_qubits(item: Any, widths: Sequence[int]) -> bool:
    """Whether a text, or a key of a dict, has Paulis with qubit numbers."""
    if isinstance(item, Mapping):
        return any(names_qubits(key, widths) for key in item)
    numbered = isinstance(item, str) and re.search(r"[XYZ]_?\d", item, re.IGNORECASE)
    return bool(numbered) and not is_projector_label(item, widths)


def _read(item: Any, widths: Sequence[int]) -> Observable:
    if isinstance(item, Observable):
        found = item
    else:
        item = item.strip() if isinstance(item, str) else item
        operator = _operator(item, widths)
        # OpenFermion's text is far too long for a name.
        label = item if isinstance(item, str) and "[" not in item else describe(operator)
        found = (ByIndex if names_qubits(item, widths) else Observable)(label, operator)
    if found.operator.width not in widths:
        raise InputError(
            f"The observable '{found.label}' acts on {found.operator.width} qubits, but the "
            f"circuit has {widths[0]}. Give one letter a qubit, or name the qubits as in 'Z0 Z1'."
        )
    if not np.isfinite([*found.operator.coefficients, found.operator.constant]).all():
        raise InputError(f"The observable '{found.label}' has a coefficient that is not finite.")
    return found


def _operator(item: Any, widths: Sequence[int]) -> PauliSum:
    if is_projector_label(item, widths):
        item = SparseObservable.from_label(item)
    if isinstance(item, str):
        return parse(item, widths)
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
    coefficients = _numbers(item.coeffs) * (-1j) ** item.paulis.phase
    return _hermitian_sum(np.where(z, 3 - x, x), coefficients)


def _hermitian_sum(letters: np.ndarray, coefficients: np.ndarray) -> PauliSum:
    rows, where = distinct_strings(letters)
    sums = np.zeros(len(rows), complex)
    np.add.at(sums, where, coefficients)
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
        raise InputError("An observable has a coefficient that is not finite: NaN or infinite.")
    worst = numbers[np.argmax(np.abs(numbers.imag))]
    if abs(worst.imag) > ROUNDING * np.abs(numbers).max():
        raise InputError(
            f"An observable is not Hermitian: it has the coefficient {worst}. Estimate its real "
            "and imaginary parts as two observables."
        )
    return numbers.real


def parse(text: str, widths: Sequence[int]) -> PauliSum:
    """Read a sum such as `0.5 X0 X1 - Z2`, `(1+0j) [Z3 Z4]` or the labels `IZZ + 2 XII`."""
    plain = text.replace("−", "-").replace("–", "-").strip()
    terms: list[tuple[complex, dict[int, int]]] = []
    dense_widths: set[int] = set()
    position = 0
    while position < len(plain) or not terms:
        match = _TERM.match(plain, position)
        assert match is not None
        if not (match["number"] or match["paulis"]) or (terms and not match["signs"]):
            advice = " Map the operator to qubits first." * ("^" in plain)
            raise InputError(
                f"Cannot read the observable '{text:.80}' at '{plain[position:]:.20}'. Write real "
                "coefficients and Paulis as in '0.5 X0 X1 - Z2', or a Qiskit label as in 'IZZ'."
                + advice
            )
        position = match.end()
        paulis = (match["paulis"] or "").upper()
        if paulis.isalpha():
            if re.fullmatch("i[IXYZ]+", match["paulis"]):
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
        coefficient = sign * complex("".join((match["number"] or "1").split()))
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
    return _hermitian_sum(letters, np.array([coefficient for coefficient, _ in terms]))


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
