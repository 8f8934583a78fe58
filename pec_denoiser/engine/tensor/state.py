"""A density matrix as a chain of real tensors: ⟨P₀P₁…⟩ = A₀[P₀]·A₁[P₁]·…"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pec_denoiser._util.progress import tracked
from pec_denoiser.operators.channels import Channel, fuse, on_pair
from pec_denoiser.operators.wires import ZERO

#: No bond is wider. A site then takes 2 MiB, and a gate diagonalises a matrix of 1024 rows.
MAX_BOND = 256
#: Bonds up to this size cost little and are kept whole, with the rarest errors of a GHZ state.
_SMALL_BOND = 16
#: Squared singular values come from θθᵀ. Below this share of their sum they are its rounding.
_ROUNDING = 1e-15
#: Seconds for a gate, as a + b·(χ_left·χ_right)^1.5: fitted to kicked Ising chains, χ = 5 to 110.
_GATE_SECONDS, _CUBE_SECONDS = 3e-4, 5e-9
SWAP = np.eye(16).reshape(4, 4, 16).transpose(1, 0, 2).reshape(16, 16)


class TensorChain:
    """Tensors (left bond, site's index, right bond). Those on either side of one site, the centre,
    are isometries, so that a truncation there is the best for the whole chain."""

    def __init__(self, tensors: list[np.ndarray]) -> None:
        self.tensors, self._centre = tensors, 0
        #: The share of the squared norm that each truncation dropped, summed over all of them.
        self.discarded = 0.0

    def _move_centre(self, target: int) -> None:
        tensors, size = self.tensors, self.tensors[0].shape[1]
        for site in range(self._centre, target):
            q, r = np.linalg.qr(tensors[site].reshape(-1, tensors[site].shape[2]))
            tensors[site] = q.reshape(-1, size, len(r))
            tensors[site + 1] = np.tensordot(r, tensors[site + 1], 1)
        for site in range(self._centre, target, -1):
            q, r = np.linalg.qr(tensors[site].reshape(len(tensors[site]), -1).T)
            tensors[site] = q.T.reshape(len(r), size, -1)
            tensors[site - 1] = np.tensordot(tensors[site - 1], r.T, 1)
        self._centre = target


class PauliChain(TensorChain):
    """A state that starts as |0…0⟩. Its tensors are never changed in place, so copies share them.

    Args:
        order: the qubit at each site.
    """

    def __init__(self, order: Sequence[int]) -> None:
        super().__init__([np.reshape(ZERO, (1, 4, 1)) / math.sqrt(2)] * len(order))
        self.order, self.sites = list(order), np.argsort(order).tolist()
        # The tensors are kept at norm 1, since that of the state, up to 2^(n/2), can overflow.
        self._log_norm = len(order) * math.log(2) / 2

    @property
    def bonds(self) -> list[int]:
        """The bond before each site, and the one behind the last."""
        return [1, *(tensor.shape[2] for tensor in self.tensors)]

    def traces(self) -> tuple[list[np.ndarray], float]:
        """For each bond, the trace over all sites behind it as a unit vector; and ln tr ρ."""
        vectors, log_trace = [np.ones(1)], self._log_norm
        for tensor in reversed(self.tensors):
            vector = tensor[:, 0] @ vectors[-1]
            if not (size := float(np.linalg.norm(vector))):
                return [], -math.inf
            vectors.append(vector / size)
            log_trace += math.log(size)
        return vectors[::-1], log_trace

    @property
    def truncation(self) -> float:
        """An estimate of the error in the mean of a Pauli string. It is not a bound.

        It adds the relative error of the state, √discarded, to that of its trace. The trace shows
        the loss of a very mixed part of the state, which has next to no share in Σ⟨P⟩².
        """
        return math.sqrt(self.discarded) + abs(math.expm1(min(self.traces()[1], 1.0)))

    def seconds(self, channels: Sequence[Channel]) -> float:
        """About how long `evolved` takes if the bonds stay as they are."""
        return _seconds(self._gates_at(self._on_neighbours(fuse(channels))), self.bonds)

    def evolved(
        self, channels: Sequence[Channel], aim: float, limit: float, seconds: float = math.inf
    ) -> PauliChain | None:
        """The state after `channels`, or None as soon as it proves too large.

        Args:
            aim: the truncation that may be added where `MAX_BOND` does not force more.
            limit: the largest truncation that is of use.
            seconds: the most that it may cost, by an estimate that does not read the clock.
        """
        state = copy.copy(self)
        state.tensors = list(self.tensors)
        gates = list(self._on_neighbours(fuse(channels)))
        left = self._gates_at(gates)
        cutoff = max(aim**2 / max(left.sum(), 1), _ROUNDING)
        for site, matrix in tracked(gates, "Evolving the state", len(gates)):
            if len(matrix) == 4:
                state._move_centre(site)
                state._set_centre(site, matrix @ state.tensors[site])
                continue
            bonds = state.bonds
            if _seconds(left, bonds) > seconds or state.discarded > limit**2:
                return None
            seconds -= _GATE_SECONDS + _CUBE_SECONDS * (bonds[site] * bonds[site + 2]) ** 1.5
            left[site] -= 1
            state._apply_pair(site, matrix, cutoff)
        return state if state.truncation <= limit else None

    def _gates_at(self, gates: Iterable[tuple[int, np.ndarray]]) -> np.ndarray:
        sites = np.array([site for site, matrix in gates if len(matrix) == 16], int)
        return np.bincount(sites, minlength=len(self.order) - 1)

    def _on_neighbours(self, channels: Sequence[Channel]) -> Iterator[tuple[int, np.ndarray]]:
        """Each channel with its first site. A distant qubit is swapped in, and back again."""
        for qubits, matrix in channels:
            if len(qubits) == 1:
                yield self.sites[qubits[0]], matrix
                continue
            first, second = sorted(self.sites[qubit] for qubit in qubits)
            swaps = [(site, SWAP) for site in range(first, second - 1)]
            yield from swaps
            yield second - 1, on_pair(matrix, qubits, (self.order[second], self.order[first]))
            yield from reversed(swaps)

    def _set_centre(self, site: int, tensor: np.ndarray) -> None:
        norm = float(np.linalg.norm(tensor))
        self.tensors[site], self._centre = tensor / norm, site
        self._log_norm += math.log(norm)

    def _apply_pair(self, site: int, matrix: np.ndarray, cutoff: float) -> None:
        """Apply a channel to `site` and the next, and drop at most `cutoff` of the weight."""
        self._move_centre(min(max(self._centre, site), site + 1))
        pair = np.tensordot(self.tensors[site], self.tensors[site + 1], 1)
        left, right = len(pair), pair.shape[3]
        theta = (matrix @ pair.reshape(left, 16, right)).reshape(4 * left, 4 * right)
        # The singular vectors of the shorter side, from θθᵀ: much faster than an SVD.
        wide = theta if left <= right else theta.T
        weights, vectors = np.linalg.eigh(wide @ wide.T)
        total = weights.sum()
        dropped = int(np.sum(np.cumsum(weights.clip(0)) <= cutoff * total))
        dropped = min(dropped, len(wide) - _SMALL_BOND)
        dropped = max(dropped, int(np.sum(weights < _ROUNDING * total)))
        kept = np.ascontiguousarray(vectors[:, dropped:][:, -MAX_BOND:])
        rest = kept.T @ wide
        self.discarded += float(np.sum((wide - kept @ rest) ** 2) / total)
        if left <= right:
            self.tensors[site] = kept.reshape(left, 4, -1)
            self._set_centre(site + 1, rest.reshape(-1, 4, right))
        else:
            self.tensors[site + 1] = kept.T.reshape(-1, 4, right)
            self._set_centre(site, rest.T.reshape(left, 4, -1))


def _seconds(gates: np.ndarray, bonds: Sequence[int]) -> float:
    """The cost of so many gates on each site and the next."""
    sizes = np.multiply(bonds[:-2], bonds[2:]) ** 1.5
    return float(gates @ (_GATE_SECONDS + _CUBE_SECONDS * sizes))
