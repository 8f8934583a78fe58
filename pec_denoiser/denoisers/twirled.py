"""A denoised circuit as rounds and bodies, ready to be twirled."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from pec_denoiser.circuits.layers import layer_key
from pec_denoiser.circuits.steps import Step, barrier
from pec_denoiser.circuits.twirls import (
    PAULIS,
    TO_Z,
    WAIT,
    Body,
    CzCircuit,
    TwirledCircuit,
    Twirler,
    echo,
    identities,
)
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.walls.brickwall import Builder
from pec_denoiser.denoisers.walls.local import HalfLayer, Probe, half_layers_of
from pec_denoiser.noise.calibrated import layer_body, wait_ticks
from pec_denoiser.noise.lindblad import RateNoise


def _back_to_back(body: Body) -> np.ndarray:
    """The round that repeats a layer as a learner does, with no change of frame in between."""
    return np.asarray((body.after @ body.before).conj().mT)


class Twirls:
    """Makes the twirls of one denoised circuit."""

    def __init__(self, denoised: DenoisedCircuit) -> None:
        self._denoised, self._compiled = denoised, denoised.compiled
        noise = denoised.compiled.noise
        self._calibrated = denoised.compiled.prior is not None
        # Under learned maps some bodies hold this denoiser's gates, so no other may share them.
        shared = self._calibrated and isinstance(noise, RateNoise) and noise.twirler
        self.twirler = shared or Twirler(noise.device)
        self._opening = identities(noise.device.width)
        for step in denoised.compiled.opening:
            self._opening[step.qubits[0]] = (
                step.operation.to_matrix() @ self._opening[step.qubits[0]]
            )

    def circuit(
        self, branches: np.ndarray | None, basis: Sequence[int], seed: int, gain: float = 1
    ) -> TwirledCircuit:
        """One twirl of the circuit for one branch of every channel."""
        bodies: list[Body] = []
        rounds = [self._opening]
        patterns = self._denoised.patterns(branches)
        for index, (segment, pattern) in enumerate(
            zip(self._compiled.amplified(gain).segments, patterns, strict=True)
        ):
            assert segment.layered is not None
            layers, between = segment.layered.in_cz
            order = np.repeat(np.arange(len(layers)), segment.repeats or 1).tolist()
            rounds[-1] = between[0] @ rounds[-1]
            for this, following in zip_longest(order, order[1:]):
                if this != following:
                    rounds.append(between[this + 1])
                elif self._calibrated:
                    rounds.append(echo(layers[this], len(basis)))
                else:
                    rounds.append(_back_to_back(self._learned_layer(segment.layered.layers[this])))
            if self._calibrated:
                bodies += [self.twirler.layer(layers[k]) for k in order]
                for half in (
                    half_layers_of(self._denoised.stages[index].wall, pattern, len(basis))
                    if pattern
                    else ()
                ):
                    bodies.append(self._half_layer(half))
                    rounds[-1:] = [half.before @ rounds[-1], half.after]
            else:
                bodies += [self._learned_layer(segment.layered.layers[k]) for k in order]
                bodies.append(self._plain(index, pattern, basis))
                rounds.append(identities(len(basis)))
        if not self._calibrated:
            return self.twirler.circuit(bodies, np.array(rounds[:-1]), seed)
        rounds[-1] = TO_Z[basis] @ rounds[-1]
        return self.twirler.circuit([*bodies, self.twirler.readout], np.array(rounds), seed)

    def probe(self, probe: Probe, seed: int) -> TwirledCircuit:
        """All channels of a half layer take their measuring branch, from a known state."""
        wall, width = self._denoised.stages[probe.wall].wall, self._compiled.width
        half = half_layers_of(wall, (1,) * len(wall.parameters), width)[probe.half_layer]
        rounds = np.array([[PAULIS[probe.bit]] * width, [TO_Z[probe.letter]] * width])
        return self.twirler.circuit([self._half_layer(half), self.twirler.readout], rounds, seed)

    def clifford(self, circuit: CzCircuit, seed: int) -> TwirledCircuit:
        bodies = [layer_body(self.twirler, layer) for layer in circuit.layers]
        return self.twirler.circuit([*bodies, self.twirler.readout], circuit.rounds, seed)

    def _half_layer(self, half: HalfLayer) -> Body:
        """Some qubits are measured, and the others wait as they do in the calibration."""
        device = self._compiled.device
        if not half.flips:
            return layer_body(self.twirler, WAIT)

        def steps() -> list[Step]:
            builder = Builder(device, half.ansatz)
            measuring = [
                step for qubit, flip in half.flips for step in builder.rotation("flip", flip, qubit)
            ]
            return self.twirler.filled(measuring, wait_ticks(device))

        return self.twirler.body(
            (half.ansatz, half.flips), steps, (qubit for qubit, _ in half.flips)
        )

    def _learned_layer(self, layer: list[Step]) -> Body:
        """As the learner ran it: without an echo."""
        timing, qubits = self._compiled.device.timing, range(self._compiled.width)
        return self.twirler.body(
            layer_key(layer), lambda: timing.padded(layer, qubits) if timing else layer
        )

    def _plain(self, index: int, pattern: tuple[int, ...] | None, basis: Sequence[int]) -> Body:
        """What follows a segment under learned maps, which cover neither walls nor readout."""
        compiled, last = self._compiled, index == len(self._compiled.segments) - 1

        def steps() -> list[Step]:
            pieces = [] if pattern is None else self._denoised.stages[index].pieces(pattern)
            pieces += [[barrier(compiled.width)], *compiled.readout.turns(basis)] if last else []
            return [step for piece in pieces for step in piece]

        return self.twirler.body(
            (index, pattern, last and tuple(basis)), steps, range(compiled.width)
        )
