"""A sampled denoiser's loss for terms that no dense window holds, such as a GHZ parity.

The sparse engine gives the share f of a Pauli term P that the circuit's noise leaves. A channel
with the transfer matrix M keeps m = M_PP of it, and turns it into an operator with the squared norm
n = Σ_Q M_PQ². If the rest decays as P does, the squared error is f²·Πn − 2f·Πm + 1, with products
over all channels. That is exact for channels that are diagonal in the Pauli basis. The
bias that is stated comes from the engines, and does not rest on it.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser.denoisers.walls.brickwall import Bond
from pec_denoiser.engine.dense.engine import WIDEST
from pec_denoiser.engine.light_cones import LightCones
from pec_denoiser.engine.sparse.engine import SparseEngine
from pec_denoiser.errors import InputError
from pec_denoiser.operators.paulis import PauliSum, dot

#: An operator is a short sum if this many strings hold all but this share of its squared norm.
_FEW_STRINGS, _NEGLIGIBLE = 200, 1e-3
#: A dense window is of no use for a short sum of which it misses this share.
_MOSTLY_OUTSIDE = 0.5
#: If less of an operator than this share survives truncation, its decay is unknown.
_LEAST_KEPT = 0.01


class Termwise(NamedTuple):
    """The terms of one part of an observable.

    Attributes:
        squares: each term's squared coefficient, times the part's weight in the loss.
        rows: for each term and channel, the index of the term's two letters there.
        survival: f.
    """

    squares: np.ndarray
    rows: np.ndarray
    survival: float

    def form(self, matrices: np.ndarray) -> tuple[tuple[float, float, float], np.ndarray]:
        """The loss a·c² − 2b·c + rest of the part times c, and its slopes in M at c = 1."""
        channels, f = np.arange(len(matrices)), self.survival
        images = matrices[channels, self.rows]
        norms, kept = np.sum(images**2, axis=2), matrices[channels, self.rows, self.rows]
        slopes, twice = np.zeros_like(matrices), 2 * self.squares[:, None]
        by_norm = f**2 * twice * _other_factors(norms)
        np.add.at(slopes, (channels, self.rows), by_norm[..., None] * images)
        np.add.at(slopes, (channels, self.rows, self.rows), -f * twice * _other_factors(kept))
        a, b = f**2 * self.squares @ norms.prod(axis=1), f * self.squares @ kept.prod(axis=1)
        return (float(a), float(b), float(self.squares.sum())), slopes


def _other_factors(factors: np.ndarray) -> np.ndarray:
    """For each entry, the product of the others in its row."""
    padded = np.pad(factors, ((0, 0), (1, 1)), constant_values=1)
    before, after = padded.cumprod(axis=1), padded[:, ::-1].cumprod(axis=1)[:, ::-1]
    return np.asarray(before[:, :-2] * after[:, 2:])


def needs_strings(
    light_cones: LightCones, part: PauliSum, reached: Collection[int], window: int
) -> bool:
    """Whether a dense window fails for a part that the wall spreads to the qubits `reached`."""
    if len(reached) > WIDEST:
        return True
    width = max(window, len(reached))
    if len(light_cones.cone(part.support)) <= width:
        return False
    engine = SparseEngine(light_cones.window(part.support), _FEW_STRINGS)
    short = engine.leak(part.on(engine.window.qubits)).share < _NEGLIGIBLE
    return short and light_cones.leak(part, width).share > _MOSTLY_OUTSIDE


def termwise(
    light_cones: LightCones, part: PauliSum, bonds: Sequence[Bond], weight: float
) -> Termwise:
    engine = SparseEngine(light_cones.window(part.support), light_cones.strings)
    local = part.on(engine.window.qubits)
    _, ideal, (noisy,) = engine.backpropagate(local, [local])
    if (kept := dot(ideal, ideal)) < _LEAST_KEPT * part.norm**2:
        raise InputError(
            f"A term on {len(part.support)} qubits spreads over too many Pauli strings to fit a "
            'sampled denoiser to it. Use method="folded" or "auto", which can amplify the noise.'
        )
    rows = part.letters[:, np.array(bonds, int).reshape(-1, 2)] @ np.array([1, 4])
    return Termwise(weight * part.coefficients**2, rows, dot(noisy, ideal) / kept)
