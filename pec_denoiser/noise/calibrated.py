"""Circuits that are compiled for a calibration, with one model of the noise for all of them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from pec_denoiser.circuits.compiled import Compiled, Placement, Segment
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.steps import Step
from pec_denoiser.circuits.twirls import WAIT, Body, Layer, Pair, Twirler, gates_of
from pec_denoiser.errors import InputError
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.lindblad import RateNoise
from pec_denoiser.noise.noisy import NoisyCircuit, with_noise
from pec_denoiser.noise.prior import Prior, prior_of
from pec_denoiser.noise.rates import RateModel, Site

#: A square lattice has four neighbours a qubit. A coupling map with more, such as an ion trap's,
#: says nothing about where crosstalk is.
_MOST_NEIGHBOURS = 4
#: Each layer of fractional gates takes about 40 circuits, of which a run has 4,000 twirls at most.
_MOST_FRACTIONAL = 12
#: Behind this many gates with an error of 10⁻³, under 1% of the signal is left. Writing the twirls
#: of a deeper circuit would take minutes and gigabytes.
_DEEPEST = 5000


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


def why_not_calibrated(
    placement: Placement, *, fractional: bool = False, known: RateModel | None = None
) -> str | None:
    """Why no calibration serves the circuits, or why the `known` one does not. None if it does."""
    if reason := placement.why_not_layered(fractional=fractional):
        return reason
    if placement.depth > _DEEPEST:
        return (
            f"The circuit is {placement.depth:,} two-qubit gates deep, and at most {_DEEPEST:,} "
            "are twirled for a calibration. Use a shallower one, or calibrate=False."
        )
    if (circuits := _in_layers(placement, fractional, known)) is None:
        return (
            "The calibration was made for other layers of gates than this circuit has. Pass "
            "calibrate=True to make a new one."
        )
    if fractional and (count := len(set(_layers_of(circuits)))) > _MOST_FRACTIONAL:
        return (
            f"With `rzz`, the circuit has {count} layers that differ in their pairs or "
            f"angles, and {_MOST_FRACTIONAL} can be calibrated. Leave `twirled_gate` out."
        )
    return None


def with_rates(
    placement: Placement,
    backend: Backend,
    *,
    fractional: bool = False,
    known: tuple[Prior, np.ndarray] | None = None,
    waits: bool = False,
) -> list[NoisyCircuit]:
    """The circuits in layers, all with one noise: the prior, or rates that are `known`.

    Args:
        waits: whether a sampled denoiser will run, so that its waits need rates too.

    Raises:
        InputError: with the answer of `why_not_calibrated`, if that has one.
    """
    model = known[0].model if known else None
    if reason := why_not_calibrated(placement, fractional=fractional, known=model):
        raise InputError(reason)
    circuits = _in_layers(placement, fractional, model)
    assert circuits is not None
    if model is None:
        used = [k for part in placement.to_learn(fractional=fractional) for k in part.in_cz.layers]
        couplers = _couplers(backend, placement.device)
        model = RateModel.covering(used, couplers, placement.device.width, waits=waits)
    twirler, base = _twirler(model, circuits[0].device), backend.noise(circuits[0].device)
    prior = known[0] if known else prior_of(model, base, partial(layer_body, twirler))
    rates = known[1] if known else prior.typical
    noise = RateNoise(base, twirler, partial(_sites, model), rates, prior)
    return [with_noise(replace(compiled, device=twirler.device), noise) for compiled in circuits]


def published_prior(noise: RateNoise) -> Prior:
    """The prior that the backend's present figures give. That of known rates is from their time."""
    assert noise.prior is not None
    return prior_of(noise.prior.model, noise.simulated, partial(layer_body, noise.twirler))


def _in_layers(
    placement: Placement, fractional: bool, model: RateModel | None
) -> list[Compiled] | None:
    """The circuits in the fewest gates whose layers `model` describes, if it describes any."""
    for circuits in placement.layerings(fractional=fractional):
        if model is None or (
            model.width == placement.device.width
            and all(map(model.describes, set(_layers_of(circuits))))
        ):
            return circuits
    return None


def _layers_of(circuits: Iterable[Compiled]) -> list[Layer]:
    segments = (segment for compiled in circuits for segment in compiled.segments)
    return [layer for s in segments if s.layered for layer in s.layered.in_cz.layers]


def _couplers(backend: Backend, device: Device) -> list[Pair]:
    """The pairs among the qubits in use that may have crosstalk."""
    local = {qubit: index for index, qubit in enumerate(device.qubits)}
    listed = backend.coupler_errors if backend.target is not None else {}
    ends = [[local[qubit] for qubit in pair] for pair in listed if pair <= local.keys()]
    return (
        [(min(e), max(e)) for e in ends] if 2 * len(ends) <= _MOST_NEIGHBOURS * len(local) else []
    )


def _twirler(model: RateModel, device: Device) -> Twirler:
    ticks = 0
    if () in model.layers and device.timing is not None:
        # Parts of a layer have its rates only if they last as long.
        gates = (device.gates.entangler(pair) for layer in model.layers for pair in gates_of(layer))
        ticks = max(map(device.timing.duration, gates))
    return Twirler(replace(device, paper_model=False, local_walls=True), ticks)


def _sites(model: RateModel, segment: Segment) -> list[Site]:
    assert segment.layered is not None
    return model.sites(segment.layered.in_cz, segment.repeats)
