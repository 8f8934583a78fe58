"""The denoiser's channel η₀·U + η₁·(M⊗M), as instructions for a device.

A channel has 17 parameters: η₁, the angle α of exp(−iαZZ), and five one-qubit rotations that
both of its qubits share, each given as the angles of Qiskit's U(θ, φ, λ).

- The unitary branch runs `before`, the ZZ rotation, and `after`.
- The measuring branch runs `basis` and measures. If it reads 1, it resets the qubit with an X and
  runs `flip`. Then it runs `prepare`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qiskit.circuit.library import XGate

from pec_denoiser.circuits.concrete import Piece
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.steps import Step, barrier
from pec_denoiser.errors import InputError
from pec_denoiser.noise.base import Noise
from pec_denoiser.operators.channels import Channel

Bond = tuple[int, int]
PARAMETERS = 17
ETA, ALPHA = 0, 1
ROTATIONS = ("before", "after", "basis", "flip", "prepare")


@dataclass(frozen=True)
class Ansatz:
    """Which parts of the channel are run.

    Attributes:
        entangling: whether the unitary branch has its ZZ rotation. Without, it runs `before` only.
        measuring: whether the other branch measures. Otherwise it resets, then runs `prepare`.
    """

    entangling: bool = True
    measuring: bool = True


@dataclass(frozen=True, eq=False)
class Brickwall:
    """Half layers of channels, with one row of parameters for each channel in turn."""

    layers: list[list[Bond]]
    parameters: np.ndarray
    ansatz: Ansatz = Ansatz()
    shared: bool = False

    @property
    def bonds(self) -> list[Bond]:
        return [bond for layer in self.layers for bond in layer]

    @property
    def depth(self) -> int:
        """How many times the distinct half layers are repeated."""
        return len(self.layers) // max(len({tuple(layer) for layer in self.layers}), 1)

    @property
    def etas(self) -> np.ndarray:
        """The weights of the unitary and the measuring branch, one row a channel."""
        return np.stack([1 - self.parameters[:, ETA], self.parameters[:, ETA]], axis=1)

    @property
    def gamma(self) -> float:
        return float(np.exp(min(np.log(np.abs(self.etas).sum(axis=1)).sum(), 700.0)))

    @property
    def alphas(self) -> np.ndarray:
        """The angle of each channel's exp(−iαZZ)."""
        return self.parameters[:, ALPHA] * self.ansatz.entangling

    def conjugate(self) -> Brickwall:
        """The complex conjugate: U(θ, φ, λ)* = U(θ, −φ, −λ), and α changes its sign."""
        return replace(self, parameters=self.parameters * [1, -1, *[1, -1, -1] * len(ROTATIONS)])

    def channels(self, noise: Noise) -> list[Channel]:
        """The noisy channels of the signed sum over all patterns."""
        return CompiledWall(self, noise).channels


def obstacle(device: Device, ansatz: Ansatz) -> str | None:
    """Why the device cannot run channels of this kind, or None if it can."""
    if ansatz.measuring and not device.control_flow:
        lack = "control flow (if_test) to act on a mid-circuit measurement"
    elif not ansatz.measuring and device.reset is None:
        lack = "mid-circuit reset"
    else:
        return None
    return (
        f'{device.name} cannot run a sampled denoiser: it has no {lack}. Use method="folded" or '
        '"auto", which need no dynamic circuits.'
    )


class Builder:
    """Writes the sections of a channel's branches. Their length never depends on the angles."""

    def __init__(self, device: Device, ansatz: Ansatz) -> None:
        if reason := obstacle(device, ansatz):
            raise InputError(reason)
        self.device = device
        self.ansatz = ansatz

    def rotation(self, name: str, angles: Sequence[float], qubit: int) -> list[Step]:
        """The section that one of `ROTATIONS` belongs to."""
        gates = self.device.gates
        if name == "after" and not self.ansatz.entangling:
            return []
        if name in ("basis", "flip") and not self.ansatz.measuring:
            assert self.device.reset is not None
            return [Step(self.device.reset, (qubit,))] if name == "flip" else []
        steps = gates.rotation(angles, qubit)
        if name != "flip":
            return steps
        conditional = (*gates.translate([Step(XGate(), (qubit,))]), *steps)
        return [Step(self.device.measure, (qubit,), conditional)]

    def coupling(self, alpha: float, bond: Bond) -> list[Step]:
        if not self.ansatz.entangling:
            return []
        steps = self.device.gates.zz(2 * alpha, bond)
        return self.device.timing.padded(steps, bond) if self.device.timing else steps

    def pair_noise(self, bond: Bond) -> list[Step]:
        """In the paper's model an idle ZZ gate gives the measuring branch its two-qubit noise."""
        return self.device.gates.zz(0.0, bond) if self.device.paper_model else []

    def sections(self, row: np.ndarray, bond: Bond, branch: int) -> list[Step]:
        """One branch, before it is padded to the length of its half layer."""
        angles = dict(zip(ROTATIONS, row[2:].reshape(-1, 3).tolist(), strict=True))

        def both(*names: str) -> list[Step]:
            return [s for name in names for q in bond for s in self.rotation(name, angles[name], q)]

        if branch:
            return [*both("basis", "flip", "prepare"), *self.pair_noise(bond)]
        return [*both("before"), *self.coupling(row[ALPHA], bond), *both("after")]

    def waits(self, layer: Sequence[Bond]) -> dict[tuple[int, int], list[Step]]:
        """The delay that ends each `(qubit, branch)`, and fills the layer for a qubit left out.

        A half layer lasts equally long whichever branches are drawn. Otherwise a qubit's noise
        would depend on draws outside its light cone.
        """
        timing = self.device.timing
        busy = {(qubit, branch): 0 for qubit in range(self.device.width) for branch in (0, 1)}
        if timing is None:
            return {key: [] for key in busy}
        for bond in layer:
            for branch in (0, 1):
                for step in self.sections(np.zeros(PARAMETERS), bond, branch):
                    for qubit in step.qubits:
                        busy[qubit, branch] += timing.duration(step)
        longest = max(busy.values())
        return {key: timing.wait(longest - ticks, key[0]) for key, ticks in busy.items()}

    def idling(self, layer: Sequence[Bond]) -> list[Step]:
        """The delays of the qubits that a half layer leaves out."""
        used = {qubit for bond in layer for qubit in bond}
        waits = self.waits(layer)
        return [s for q in range(self.device.width) if q not in used for s in waits[q, 0]]


class CompiledWall:
    """A brickwall on a device: its instructions, and the channels read back from them."""

    def __init__(self, wall: Brickwall, noise: Noise) -> None:
        self.wall, self.noise, self.device = wall, noise, noise.device
        builder = Builder(noise.device, wall.ansatz)
        rows = iter(wall.parameters)
        self._branches: list[list[list[Step]]] = []
        self._idling = [
            [barrier(self.device.width), *builder.idling(layer)] for layer in wall.layers
        ]
        for layer in wall.layers:
            waits = builder.waits(layer)
            for bond, row in zip(layer, rows, strict=False):
                self._branches.append(
                    [
                        builder.sections(row, bond, k) + waits[bond[0], k] + waits[bond[1], k]
                        for k in (0, 1)
                    ]
                )

    def pieces(self, pattern: Sequence[int]) -> list[Piece]:
        """The instructions for one branch of each channel."""
        chosen = (branches[k] for branches, k in zip(self._branches, pattern, strict=True))
        pieces: list[Piece] = []
        for layer, idling in zip(self.wall.layers, self._idling, strict=True):
            pieces += [idling, *(next(chosen) for _ in layer)]
        return pieces

    @cached_property
    def channels(self) -> list[Channel]:
        """The noisy channels of the signed sum over all patterns."""
        each, channels = iter(zip(self._branches, self.wall.etas, strict=True)), []
        for layer, idling in zip(self.wall.layers, self._idling, strict=True):
            channels += self.noise.channels(idling)
            for bond, (branches, etas) in zip(layer, each, strict=False):
                matrices = [self.noise.product(steps, bond) for steps in branches]
                channels.append(Channel(bond, np.tensordot(etas, matrices, 1)))
        return channels
