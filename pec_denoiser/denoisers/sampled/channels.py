"""A brickwall's noisy channels as differentiable functions of its parameters.

Each section of a branch is a fixed sequence of instructions in which an angle turns one gate, so
its channel is a + b·cos + c·sin in each angle. The coefficients are found by compiling the section
at three values of each angle: the fit differentiates the very instructions that will be run.
"""

from collections.abc import Sequence
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np

from pec_denoiser.denoisers.walls.brickwall import (
    ALPHA,
    ETA,
    PARAMETERS,
    ROTATIONS,
    Ansatz,
    Bond,
    Builder,
)
from pec_denoiser.noise.base import Noise

#: The three angles at which a section is compiled.
_NODES = 2 * np.pi * np.arange(3) / 3
_BEFORE, _AFTER, _BASIS, _FLIP, _PREPARE = range(5)
#: The sections that have been compiled under each noise model, which all its walls share.
_series: WeakKeyDictionary[Noise, dict[tuple[object, ...], np.ndarray]] = WeakKeyDictionary()


def _harmonics(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(1, cos, sin) of each angle, and its derivative."""
    values, slopes = np.zeros((2, *angles.shape, 3))
    values[..., 0] = 1
    values[..., 1] = slopes[..., 2] = np.cos(angles)
    values[..., 2] = np.sin(angles)
    slopes[..., 1] = -values[..., 2]
    return values, slopes


_FROM_NODES = np.linalg.inv(_harmonics(_NODES)[0])
_FROM_GRID = np.kron(np.kron(_FROM_NODES, _FROM_NODES), _FROM_NODES)


def _pair(single: np.ndarray) -> np.ndarray:
    """Each channel's two one-qubit matrices as one matrix on its bond."""
    return (single[:, 1, :, None, :, None] * single[:, 0, None, :, None, :]).reshape(-1, 16, 16)


def _unpair(gradient: np.ndarray, single: np.ndarray) -> np.ndarray:
    """The gradient in the two one-qubit matrices, given the gradient in their `_pair`."""
    crossed = gradient.reshape(-1, 4, 4, 4, 4).transpose(0, 1, 3, 2, 4).reshape(-1, 16, 16)
    low = single[:, 1].reshape(-1, 1, 16) @ crossed
    high = crossed @ single[:, 0].reshape(-1, 16, 1)
    return np.stack([low.reshape(-1, 4, 4), high.reshape(-1, 4, 4)], axis=1)


class WallChannels:
    """The channels of given half layers on a device.

    Idling that comes before a qubit's channel is multiplied into that channel, and idling after
    its last channel into that one.

    Attributes:
        bonds: each channel's qubits.
        fractional: whether α must lie in (0, π/4], as for a device's series_of ZZ gate.
    """

    def __init__(self, noise: Noise, ansatz: Ansatz, layers: Sequence[Sequence[Bond]]) -> None:
        builder, device = Builder(noise.device, ansatz), noise.device
        self.ansatz = ansatz
        self.layers = [list(layer) for layer in layers]
        self.bonds = [bond for layer in layers for bond in layer]
        self.fractional = device.gates.on_device and device.gates.variable == "rzz"

        series = _series.setdefault(noise, {})

        def section(name: str, qubit: int) -> np.ndarray:
            key = (qubit, *(step.name for step in builder.rotation(name, (0, 0, 0), qubit)))
            if key not in series:
                grid = [builder.rotation(name, at, qubit) for at in product(_NODES, repeat=3)]
                found = np.array([noise.product(steps, (qubit,)) for steps in grid])
                series[key] = (_FROM_GRID @ found.reshape(27, 16)).reshape(27, 4, 4)
            return series[key]

        count = len(self.bonds)
        sections = np.empty((count, 2, len(ROTATIONS), 27, 4, 4))
        self._couplings = np.empty((count, 3, 256))
        self._pair_noise = np.empty((count, 16, 16))
        idle = {qubit: np.eye(4) for qubit in range(device.width)}
        latest: dict[int, tuple[int, int]] = {}
        index = 0
        for layer in layers:
            waits = builder.waits(layer)
            for step in builder.idling(layer):
                idle[step.qubits[0]] = noise.matrix(step) @ idle[step.qubits[0]]
            for bond in layer:
                for side, qubit in enumerate(bond):
                    series_of = sections[index, side]
                    series_of[:] = [section(name, qubit) for name in ROTATIONS]
                    series_of[[_BEFORE, _BASIS]] @= idle[qubit]
                    for branch, last in enumerate((_AFTER, _PREPARE)):
                        series_of[last] = (
                            noise.product(waits[qubit, branch], (qubit,)) @ series_of[last]
                        )
                    idle[qubit], latest[qubit] = np.eye(4), (index, side)
                turned = [noise.product(builder.coupling(at / 2, bond), bond) for at in _NODES]
                self._couplings[index] = _FROM_NODES @ np.reshape(turned, (3, 256))
                self._pair_noise[index] = noise.product(builder.pair_noise(bond), bond)
                index += 1
        for qubit, place in latest.items():
            series_of = sections[place]
            series_of[[_AFTER, _PREPARE]] = idle[qubit] @ series_of[[_AFTER, _PREPARE]]
        self._sections = sections.reshape(count, 2, len(ROTATIONS), 27, 16)

    def matrices(self, parameters: np.ndarray) -> np.ndarray:
        """η₀·U + η₁·(M⊗M) with its noise, for each channel."""
        self._eta = parameters[:, ETA, None, None]
        self._rotation_harmonics = _harmonics(parameters[:, 2:].reshape(-1, len(ROTATIONS), 3))
        self._zz_harmonics = _harmonics(2 * parameters[:, ALPHA])
        a, b, c = np.moveaxis(self._rotation_harmonics[0], 2, 0)
        grid = a[..., :, None, None] * b[..., None, :, None] * c[..., None, None, :]
        single = grid.reshape(-1, 1, len(ROTATIONS), 1, 27) @ self._sections
        self._single = single = single.reshape(-1, 2, len(ROTATIONS), 4, 4)
        self._before, self._after = _pair(single[:, :, _BEFORE]), _pair(single[:, :, _AFTER])
        self._coupling = (self._zz_harmonics[0][:, None] @ self._couplings).reshape(-1, 16, 16)
        self._measuring = single[:, :, _PREPARE] @ single[:, :, _FLIP] @ single[:, :, _BASIS]
        unitary = self._after @ self._coupling @ self._before
        self._difference = self._pair_noise @ _pair(self._measuring) - unitary
        return unitary + self._eta * self._difference

    def gradient(self, environments: np.ndarray) -> np.ndarray:
        """Pull a gradient with respect to the last `matrices` back to the parameters."""
        out = np.empty((len(environments), PARAMETERS))
        out[:, ETA] = (environments * self._difference).sum(axis=(1, 2))
        single, by_single = self._single, np.empty_like(self._single)

        unitary = (1 - self._eta) * environments
        inner = self._after.mT @ unitary
        by_single[:, :, _BEFORE] = _unpair(self._coupling.mT @ inner, single[:, :, _BEFORE])
        by_single[:, :, _AFTER] = _unpair(
            unitary @ (self._coupling @ self._before).mT, single[:, :, _AFTER]
        )
        by_zz = self._couplings @ (inner @ self._before.mT).reshape(-1, 256, 1)
        out[:, ALPHA] = 2 * (by_zz[..., 0] * self._zz_harmonics[1]).sum(axis=1)

        by_measuring = _unpair(self._pair_noise.mT @ (self._eta * environments), self._measuring)
        basis, flip, prepare = (single[:, :, k] for k in (_BASIS, _FLIP, _PREPARE))
        by_single[:, :, _PREPARE] = by_measuring @ (flip @ basis).mT
        by_single[:, :, _FLIP] = prepare.mT @ by_measuring @ basis.mT
        by_single[:, :, _BASIS] = (prepare @ flip).mT @ by_measuring

        grid = self._sections @ by_single.reshape(-1, 2, len(ROTATIONS), 16, 1)
        grid = grid.sum(axis=1).reshape(-1, 3, 3, 3)
        values, slopes = (part.reshape(-1, 3, 3) for part in self._rotation_harmonics)
        for axis in range(3):
            factors = [(slopes if k == axis else values)[:, k] for k in range(3)]
            slope = np.einsum("nabc,na,nb,nc->n", grid, *factors)
            out[:, 2 + axis :: 3] = slope.reshape(-1, len(ROTATIONS))
        return out
