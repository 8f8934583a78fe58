"""Warnings of noise that a real device has, and that the channels from its calibration lack."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pec_denoiser.circuits.steps import Step, is_pair_gate
from pec_denoiser.noise.noisy import NoisyCircuit
from pec_denoiser.operators.blocks import expected_errors

if TYPE_CHECKING:
    from pec_denoiser.noise.published import PublishedNoise

#: A stray rotation by this many radians can move an expectation value by as much.
LARGE_ANGLE = 0.1
#: The order of a transmon's slow frequency drift, in hertz. An echo hides it, and none is listed.
DETUNING = 5e3
#: This many errors in a shot that the fit does not know of can move a value by about 2%.
MISSED_ERRORS = 0.02
_LEARN = "Noise that is learned on the device holds it: see with_learned_noise."


def unmodelled_noise(circuit: NoisyCircuit, noise: PublishedNoise) -> list[str]:
    """A text for each kind of noise that is large for this circuit."""
    # Learned maps hold all that happens during the circuit, and leave only the readout.
    found = [
        f"{noise.device.name} publishes no {kind} errors, so they are neither cancelled nor in the "
        "stated bias. Put measured errors into its Target."
        for kind in noise.unpublished
        if kind == "readout" or not circuit.twirled
    ]
    if circuit.twirled:
        return found
    steps = [step for segment in circuit.segments for step in segment.steps]
    return [*found, *_in_layers(circuit, noise.layer_excess, steps), *_over_time(noise, steps)]


def _in_layers(compiled: NoisyCircuit, excess: float | None, steps: Sequence[Step]) -> list[str]:
    # Two gates can run side by side only on four qubits or more.
    if excess is None or compiled.width < 4 or not any(map(is_pair_gate, steps)):
        return []
    missed = (excess - 1) * expected_errors(compiled.blocks())
    if missed < MISSED_ERRORS:
        return []
    return [
        f"By its layer fidelities, gates on {compiled.device.name} err {excess:.2f} times as often "
        f"side by side as is listed for each. That makes about {missed:.2g} errors a shot which "
        f"are neither cancelled nor in the stated bias. {_LEARN}"
    ]


def _over_time(noise: PublishedNoise, steps: Sequence[Step]) -> list[str]:
    device, timing = noise.device, noise.device.timing
    if timing is None:
        return [
            f"{device.name} has no clock (dt) or no delay instruction, so the decay of qubits that "
            f"wait is neither cancelled nor in the stated bias. {_LEARN}"
        ]
    busy: Counter[int] = Counter()
    waiting: Counter[int] = Counter()
    for step in steps:
        for qubit in step.qubits:
            busy[qubit] += timing.duration(step)
            waiting[qubit] += timing.duration(step) if step.name == "delay" else 0
    found = []
    # A shift ζ gives exp(−iθ·ZZ/2) with θ = π·ζ·t, once both qubits have left |0⟩.
    angles = {
        (a, b): math.pi * abs(hertz) * min(busy[a], busy[b]) * timing.dt
        for (a, b), hertz in noise.static_zz.items()
    }
    if max(angles.values(), default=0) > LARGE_ANGLE:
        a, b = max(angles, key=angles.__getitem__)
        found.append(
            f"The static ZZ of {abs(noise.static_zz[a, b]) / 1e3:.3g} kHz between qubits "
            f"{device.qubits[a]} and {device.qubits[b]} turns them by up to {angles[a, b]:.2g} rad "
            f"during the circuit, which is neither cancelled nor in the stated bias. {_LEARN}"
        )
    seconds = max(waiting.values(), default=0) * timing.dt
    if device.calibrated and (angle := 2 * math.pi * DETUNING * seconds) > LARGE_ANGLE:
        found.append(
            f"A qubit waits for {seconds * 1e6:.3g} µs without an echo, but the listed T2 is "
            f"measured with one. A detuning of {DETUNING / 1e3:g} kHz would turn it by {angle:.2g} "
            f"rad, which is neither cancelled nor in the stated bias. {_LEARN}"
        )
    return found
