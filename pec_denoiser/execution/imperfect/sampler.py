"""The shots of one circuit structure on an imperfect device, at any angles."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from pec_denoiser.execution.imperfect.dense import DenseSampler
from pec_denoiser.execution.imperfect.frames import DENSE_QUBITS, FrameSampler
from pec_denoiser.execution.imperfect.hidden_noise import HiddenNoise
from pec_denoiser.execution.imperfect.instructions import Instruction
from pec_denoiser.execution.imperfect.timeline import timeline


class Sampler:
    """A scheduled circuit, with the simulator that suits its width and its final readout."""

    def __init__(
        self,
        structure: Sequence[Instruction],
        registers: Iterable[Sequence[int]],
        noise: HiddenNoise,
    ) -> None:
        events = timeline(structure, registers, noise)
        self._noise, self._final = noise, events.final
        self._simulator: DenseSampler | FrameSampler
        if len(events.qubits) <= DENSE_QUBITS:
            self._simulator = DenseSampler(events, noise)
        else:
            self._simulator = FrameSampler(events, noise)
        self._bit_of = {event.qubits[0]: event.slot for event in events.final}
        read = self._bit_of.keys()
        self._couplers = [(a, b) for a in read for b in sorted(noise.neighbours[a] & read) if a < b]
        self._growth, self._misread, self._joint = np.nan, np.empty(0), np.empty(0)
        #: The slots of the RZZ gates among the angles.
        self.rzz = [e.slot for e in events.events if e.kind == "rotation" and "rzz" in e.details]

    def check(self, angles: np.ndarray) -> None:
        """Refuse angles that cannot be simulated at this width."""
        if isinstance(self._simulator, FrameSampler):
            self._simulator.check(angles)

    def sample(
        self, angles: np.ndarray, shots: int, clbits: int, growth: float, rng: np.random.Generator
    ) -> np.ndarray:
        """The recorded bits, with a row for each shot."""
        noise, bits = self._noise, np.zeros((shots, clbits), bool)
        self._simulator.sample(angles, growth, rng, bits)
        if growth != self._growth:
            misread = [noise.misreading(e.qubits[0], e.details[0], growth) for e in self._final]
            self._growth, self._misread = growth, np.reshape(misread, (-1, 2))
            self._joint = np.array([noise.joint_flip(pair, growth) for pair in self._couplers])
        final, (up, down) = list(self._bit_of.values()), self._misread.T
        bits[:, final] ^= rng.random((shots, len(final))) < np.where(bits[:, final], down, up)
        together = rng.random((shots, len(self._joint))) < self._joint
        for shot, coupler in zip(*np.nonzero(together), strict=True):
            for qubit in self._couplers[coupler]:
                bits[shot, self._bit_of[qubit]] ^= True
        return bits
