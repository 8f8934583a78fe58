"""The noise of a twirled circuit under the rates of a calibration, or under their prior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from pec_denoiser._util.hashing import digest
from pec_denoiser.circuits.compiled import Segment, compile_circuit
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.steps import Step
from pec_denoiser.circuits.twirls import WAIT, Body, Layer, Twirler, gates_of
from pec_denoiser.errors import InputError
from pec_denoiser.noise.aer import AerNoise
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.base import Noise
from pec_denoiser.noise.noisy import NoisyCircuit, with_noise
from pec_denoiser.noise.prior import Prior, prior_of
from pec_denoiser.noise.rates import RateModel, blocks_at
from pec_denoiser.noise.readout import Readout
from pec_denoiser.operators.blocks import Block
from pec_denoiser.operators.paulis import Z

#: A coupling map with more neighbours a qubit than this says nothing about where crosstalk is.
_MOST_NEIGHBOURS = 4
#: Each layer of fractional gates takes about 40 circuits, of which a run has 4,000 twirls at most.
_MOST_FRACTIONAL = 12


class TwirledReadout(Readout):
    """A measurement with random flips, which shrinks every letter of a qubit alike."""

    def __init__(self, model: RateModel, rates: np.ndarray) -> None:
        contrasts = np.exp(-2 * rates[model.readout])
        self.bit_one = (np.eye(4)[0] - contrasts[:, None, None] * np.diag([0, 1, 1, 1])) / 2
        self.scores = np.ones((model.width, 4, 2))
        self.scores[:, 1:] = np.array([1, -1]) / contrasts[:, None, None]
        self._single = blocks_at(model.flip_sites(model.readout), rates)
        self._joint = blocks_at(model.joint_sites, rates)

    def blocks(self, *, corrected: bool = True) -> list[Block]:
        return self._joint if corrected else self._joint + self._single


class RateNoise(Noise):
    """Rates for the layers. A sampled denoiser's angles are fitted to the noise of `base`."""

    def __init__(
        self, device: Device, base: AerNoise, prior: Prior, rates: np.ndarray, twirler: Twirler
    ) -> None:
        super().__init__(device)
        self._base, self.prior, self.rates, self.twirler = base, prior, rates, twirler

    @property
    def identity(self) -> object:
        return self._base.identity, digest(self.rates)

    @property
    def simulated(self) -> AerNoise:
        return self._base

    def matrix(self, step: Step) -> np.ndarray:
        return self._base.matrix(step)

    def meter(self, qubit: int) -> np.ndarray:
        return self.readout().bit_one[qubit, Z]

    def readout(self) -> Readout:
        return TwirledReadout(self.prior.model, self.rates)

    def input_errors(self, opening: Sequence[Step]) -> list[Block]:
        return blocks_at(self.prior.model.flip_sites(self.prior.model.preparation), self.rates)

    def segment_blocks(self, segment: Segment) -> list[Block]:
        assert segment.layered is not None
        return blocks_at(self.prior.model.sites(segment.layered.in_cz, segment.repeats), self.rates)


def layer_body(twirler: Twirler, layer: Layer) -> Body:
    """How a layer of a `RateModel` runs."""
    if layer != WAIT:
        return twirler.layer(layer)
    return twirler.body(WAIT, lambda: twirler.filled([], wait_ticks(twirler.device)))


def wait_ticks(device: Device) -> int:
    """Time for a reset, or for a measurement and the pulses that may follow it."""
    if device.timing is None:
        return 0
    longest = 0
    for qubit in range(device.width):
        turn = tuple(device.gates.rotation((1.0, 1.0, 1.0), qubit) * 2)
        steps = (
            Step(device.measure, (qubit,), turn),
            Step(device.reset or device.measure, (qubit,)),
        )
        longest = max(longest, *map(device.timing.duration, steps))
    return longest


def compile_for_calibration(
    circuit: QuantumCircuit,
    *,
    backend: Backend,
    known: tuple[Prior, np.ndarray] | None,
    waits: bool,
    **options: Any,
) -> NoisyCircuit:
    """Compile into layers, with the prior as their noise or with rates that are `known`.

    Args:
        waits: whether a sampled denoiser will run, so that its waits need rates too.
    """
    compiled = compile_circuit(circuit, backend, layers=(), **options)
    device = replace(compiled.device, paper_model=False, local_walls=True)
    used = [layer for s in compiled.segments if s.layered for layer in s.layered.in_cz.layers]
    local = {qubit: index for index, qubit in enumerate(device.qubits)}
    pairs = backend.coupler_errors if backend.target is not None else {}
    couplers = [
        (min(ends), max(ends))
        for pair in pairs
        if pair <= local.keys() and (ends := [local[q] for q in pair])
    ]
    if 2 * len(couplers) > _MOST_NEIGHBOURS * device.width:
        couplers = []
    model = (
        known[0].model if known else RateModel.covering(used, couplers, device.width, waits=waits)
    )
    if model.width != device.width or not all(map(model.describes, used)):
        raise InputError(
            "The calibration was made for other layers of gates than this circuit has. Pass "
            "calibrate=True to make a new one."
        )
    if model.fractional and len(set(used)) > _MOST_FRACTIONAL:
        raise InputError(
            f"With `rzz`, the circuit has {len(set(used))} layers that differ in their pairs or "
            f"angles, and {_MOST_FRACTIONAL} can be calibrated. Leave `twirled_gate` out."
        )
    ticks = 0
    if () in model.layers and device.timing is not None:
        # Parts of a layer have its rates only if they last as long.
        gates = (device.gates.entangler(pair) for layer in model.layers for pair in gates_of(layer))
        ticks = max(map(device.timing.duration, gates))
    twirler, base = Twirler(device, ticks), backend.noise(compiled.device)
    prior = known[0] if known else prior_of(model, base, partial(layer_body, twirler))
    noise = RateNoise(device, base, prior, known[1] if known else prior.typical, twirler)
    return with_noise(replace(compiled, device=device), noise)
