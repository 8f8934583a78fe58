"""Noise that a real device has and its published channels lack: IBM's figures, and warnings."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from statistics import median
from typing import Any

from qiskit.utils.units import apply_prefix

from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.steps import Step, is_pair_gate
from pec_denoiser.noise.base import Noise
from pec_denoiser.operators.blocks import expected_errors

#: A stray rotation by this many radians can move an expectation value by as much.
LARGE_ANGLE = 0.1
#: The order of a transmon's slow frequency drift, in hertz. An echo hides it, and none is listed.
DETUNING = 5e3
#: This many errors in a shot that the fit does not know of can move a value by about 2%.
MISSED_ERRORS = 0.02
#: Layer fidelities of chains up to this long are pooled, as that of a short one is uncertain.
SHORT_CHAIN = 20
_LEARN = "Noise that is learned on the device holds it: see with_learned_noise."


def static_zz(
    properties: Any, qubits: Sequence[int], couplers: Mapping[frozenset[int], float]
) -> dict[tuple[int, int], float]:
    """The ZZ shift in hertz of each coupler among `qubits`, with these numbered from 0."""
    listed = {entry.name: entry for entry in properties.general}
    local = {qubit: index for index, qubit in enumerate(qubits)}
    shifts = {}
    for a, b in sorted(sorted(pair) for pair in couplers if pair <= local.keys()):
        entry = listed.get(f"zz_{a}{b}") or listed.get(f"zz_{b}{a}")
        if entry is not None and entry.value:
            shifts[local[a], local[b]] = apply_prefix(entry.value, entry.unit)
    return shifts


def layer_excess(
    properties: Any, width: int, couplers: Mapping[frozenset[int], float]
) -> float | None:
    """ln(layer fidelity) over ln(product of the gates' listed fidelities), on IBM's best chains.

    It is 1 if gates do as well side by side as alone. The chains were measured on other qubits
    and other days than ours, and the ratio differs twofold between those of one device. So it
    says how far to trust the listed errors, and does not replace them.
    """
    fidelities = {entry.name: entry.value for entry in properties.general}
    ratios = []
    for chain in getattr(properties, "general_qlists", None) or ():
        errors = [couplers.get(frozenset(pair), 0.0) for pair in pairwise(chain["qubits"])]
        fidelity = fidelities.get(chain["name"], 0) if chain["name"].startswith("lf_") else 0
        if 0 < fidelity < 1 and all(errors) and 0 < len(errors) < max(width, SHORT_CHAIN):
            # A two-qubit gate's process infidelity is 5/4 of its listed error.
            ratios.append(math.log(fidelity) / sum(math.log(1 - 5 / 4 * e) for e in errors))
    return median(ratios) if ratios else None


def excess_in_layers(noise: Noise, steps: Sequence[Step], excess: float | None) -> Iterator[str]:
    """Warn if gates that err `excess` times as often side by side add many errors."""
    # Two gates can run side by side only on four qubits or more.
    if excess is None or noise.device.width < 4 or not any(map(is_pair_gate, steps)):
        return
    if (missed := (excess - 1) * expected_errors(noise.blocks(steps))) >= MISSED_ERRORS:
        yield (
            f"By its layer fidelities, gates on {noise.device.name} err {excess:.2f} times as "
            f"often side by side as is listed for each. That makes about {missed:.2g} errors a "
            f"shot which are neither cancelled nor in the stated bias. {_LEARN}"
        )


def slow_rotations(
    device: Device, steps: Sequence[Step], shifts: Mapping[tuple[int, int], float]
) -> Iterator[str]:
    """Warn of what builds up with time: static ZZ `shifts`, in hertz, and detuning."""
    if (timing := device.timing) is None:
        yield (
            f"{device.name} has no clock (dt) or no delay instruction, so the decay of qubits that "
            f"wait is neither cancelled nor in the stated bias. {_LEARN}"
        )
        return
    busy: Counter[int] = Counter()
    waiting: Counter[int] = Counter()
    for step in steps:
        for qubit in step.qubits:
            busy[qubit] += timing.duration(step)
            waiting[qubit] += timing.duration(step) if step.name == "delay" else 0
    # A shift ζ gives exp(−iθ·ZZ/2) with θ = π·ζ·t, once both qubits have left |0⟩.
    angles = {
        (a, b): math.pi * abs(hertz) * min(busy[a], busy[b]) * timing.dt
        for (a, b), hertz in shifts.items()
    }
    if max(angles.values(), default=0) > LARGE_ANGLE:
        a, b = max(angles, key=angles.__getitem__)
        yield (
            f"The static ZZ of {abs(shifts[a, b]) / 1e3:.3g} kHz between qubits "
            f"{device.qubits[a]} and {device.qubits[b]} turns them by up to {angles[a, b]:.2g} rad "
            f"during the circuit, which is neither cancelled nor in the stated bias. {_LEARN}"
        )
    seconds = max(waiting.values(), default=0) * timing.dt
    if device.calibrated and (angle := 2 * math.pi * DETUNING * seconds) > LARGE_ANGLE:
        yield (
            f"A qubit waits for {seconds * 1e6:.3g} µs without an echo, but the listed T2 is "
            f"measured with one. A detuning of {DETUNING / 1e3:g} kHz would turn it by {angle:.2g} "
            f"rad, which is neither cancelled nor in the stated bias. {_LEARN}"
        )
