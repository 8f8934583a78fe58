"""How a mitigated value depends on each rate."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from pec_denoiser.engine.sparse.derivatives import gradient
from pec_denoiser.engine.sparse.propagation import propagate
from pec_denoiser.noise.rates import Site, zz_rotation
from pec_denoiser.operators.blocks import Block
from pec_denoiser.operators.paulis import PauliSum

#: Strings to keep for a derivative. It sets an error bar, and need not be exact.
_STRINGS = 4096
#: Smaller coefficients than this share of an operator's norm are dropped.
_THRESHOLD = 2e-4
#: Inputs over which a derivative is averaged where the user's own may not be used.
_INPUTS = 6
#: The step in a fractional gate's ε for a finite difference, and how many are taken at once.
_STEP, _AT_ONCE = 1e-3, 7


def probe_inputs(width: int) -> np.ndarray:
    """Random bit strings and random product states, as Pauli vectors."""
    rng = np.random.default_rng(0)
    axes = rng.normal(size=(_INPUTS, width, 3))
    axes[::2, :, :2] = 0
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)
    return np.concatenate([np.ones((_INPUTS, width, 1)), axes], axis=2)


class Sensitivity:
    """Derivatives for a circuit that is a list of sites with rates, and of blocks without."""

    def __init__(self, parts: Sequence[Site | Block], rates: np.ndarray) -> None:
        self._parts, self._size = parts[::-1], len(rates)
        blocks = (part.block(rates) if isinstance(part, Site) else part for part in self._parts)
        self._gates = [(block.qubits, block.noisy.T[None]) for block in blocks]

    def of(self, measured: PauliSum, states: np.ndarray) -> np.ndarray:
        """∂⟨measured⟩/∂rate, with a row for each rate and a column for each input state."""
        slopes = np.zeros((self._size, len(states)))
        cone, inside = set(measured.support), []
        for index, (qubits, _) in enumerate(self._gates):
            if not cone.isdisjoint(qubits):
                cone.update(qubits)
                inside.append(index)
        if not inside:
            return slopes
        limits: dict[str, Any] = {
            "threshold": _THRESHOLD * measured.norm,
            "max_strings": max(_STRINGS, 2 * len(measured)),
        }
        gates = [self._gates[index] for index in inside]
        found = gradient(gates, measured.letters, measured.coefficients, states, **limits)[1]
        for index, local in zip(inside, found.transpose(1, 2, 0), strict=True):
            if isinstance(site := self._parts[index], Site):
                slopes[site.indices] -= 2 * site.counts @ local[: site.counts.shape[1]]
        turns = {
            place: int(site.indices[0])
            for place, index in enumerate(inside)
            if isinstance(site := self._parts[index], Site) and site.turn
        }
        met = sorted(set(turns.values()))
        for some in (met[k : k + _AT_ONCE] for k in range(0, len(met), _AT_ONCE)):
            slopes[some] = _by_turns(gates, turns, some, measured, states, limits)
        return slopes


def _by_turns(
    gates: list[tuple[tuple[int, ...], np.ndarray]],
    turns: dict[int, int],
    chosen: list[int],
    measured: PauliSum,
    states: np.ndarray,
    limits: dict[str, Any],
) -> np.ndarray:
    """The derivatives for some ε, from operators with one changed each, truncated together.

    Args:
        turns: the ε of each place among `gates` that has one.
    """
    count, varied = len(chosen) + 1, []
    for place, (qubits, matrix) in enumerate(gates):
        matrices = np.broadcast_to(matrix, (count, *matrix.shape[1:]))
        if turns.get(place) in chosen:
            matrices = matrices.copy()
            matrices[1 + chosen.index(turns[place])] @= zz_rotation(_STEP).T
        varied.append((qubits, matrices))
    values = np.tile(measured.coefficients[:, None], count)
    found = propagate(varied, measured.letters, values, kinds=range(count), **limits)
    means = np.array([found.means(state) @ found.values for state in states]).T
    return np.asarray((means[1:] - means[0]) / _STEP)


def slopes_of(
    each: Sequence[Sensitivity], measured: Sequence[PauliSum], states: np.ndarray
) -> np.ndarray:
    """The derivatives of a sum of operators, each measured at its own gain."""
    return reduce(
        np.add, (at.of(operator, states) for at, operator in zip(each, measured, strict=True))
    )
