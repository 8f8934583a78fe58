"""Making a CX from whichever two-qubit gate a backend has."""

from functools import cache
from math import pi
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Gate, library
from qiskit.synthesis import TwoQubitWeylDecomposition

STANDARD = library.get_standard_gate_name_mapping()
_I = np.eye(2)
_X, _H, _SX = (STANDARD[name].to_matrix() for name in ("x", "h", "sx"))


class AsCx(NamedTuple):
    """CX as `layers[0]`, `gate`, `layers[1]` and so on. A layer acts on control and target."""

    gate: Gate
    layers: tuple[tuple[np.ndarray, np.ndarray], ...]


_KNOWN = {
    "cx": ((_I, _I), (_I, _I)),
    "cz": ((_I, _H), (_I, _H)),
    "ecr": ((STANDARD["sdg"].to_matrix(), _SX.conj().T), (_X, _I)),
}


@cache
def as_cx(name: str) -> AsCx | None:
    """A CX from one use of a standard gate, or else from two. None if neither makes one."""
    if name in _KNOWN:
        return AsCx(STANDARD[name], _KNOWN[name])
    gate = STANDARD.get(name)
    if not isinstance(gate, Gate) or gate.num_qubits != 2:
        return None
    # Of a gate with angles, the first sets the strength: RYY needs π/2, and CP needs π.
    others = [0.0] * (len(gate.params) - 1)
    choices = [gate.base_class(a, *others) for a in (pi / 2, pi)] if gate.params else [gate]
    for between in (None, _X, _SX):
        for choice in choices:
            if found := _dressed(choice, between):
                return found
    return None


def _dressed(gate: Gate, between: np.ndarray | None) -> AsCx | None:
    """The one-qubit gates that turn `gate`, or two of it with `between`, into CX, if any do.

    Every two-qubit gate is K₁·exp(i(a·XX + b·YY + c·ZZ))·K₂ with one-qubit gates K, and two
    gates with the same (a, b, c) differ only by those.
    """
    matrix, middle = gate.to_matrix(), []
    if between is not None:
        parts = TwoQubitWeylDecomposition(matrix, fidelity=None)
        low = parts.K2r.conj().T @ between @ parts.K1r.conj().T
        high = parts.K2l.conj().T @ parts.K1l.conj().T
        matrix, middle = matrix @ np.kron(high, low) @ matrix, [(low, high)]
    have = TwoQubitWeylDecomposition(matrix, fidelity=None)
    want = TwoQubitWeylDecomposition(STANDARD["cx"].to_matrix(), fidelity=None)
    if not np.allclose([have.a, have.b, have.c], [want.a, want.b, want.c], rtol=0, atol=1e-9):
        return None
    before = (have.K2r.conj().T @ want.K2r, have.K2l.conj().T @ want.K2l)
    after = (want.K1r @ have.K1r.conj().T, want.K1l @ have.K1l.conj().T)
    return AsCx(gate, (before, *middle, after))
