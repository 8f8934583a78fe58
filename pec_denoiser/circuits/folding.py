"""Amplifying a circuit's noise by running G·G†·G in place of a gate G.

Unlike injected Pauli errors, this amplifies the device's true noise, whatever the model says of it,
and needs no random draws, whose scatter a few thousand circuits would not average out.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

from pec_denoiser.circuits.compiled import Segment
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.entanglers import STANDARD
from pec_denoiser.circuits.gates import unitary_gate
from pec_denoiser.circuits.steps import Step, is_pair_gate
from pec_denoiser.circuits.twirls import Layer


def fold_counts(names: Sequence[Hashable], gain: float) -> list[int]:
    """How often to add G†·G to each item, so that those of one name run `gain` times on average."""
    # Each name starts at another phase, by steps of the golden ratio, to spread the folds evenly.
    owed: dict[Hashable, float] = {}
    counts = []
    for name in names:
        due = owed.get(name, (0.5 + 0.618034 * len(owed)) % 1) + (gain - 1) / 2
        counts.append(int(due))
        owed[name] = due - counts[-1]
    return counts


def layer_repeats(layers: Sequence[Layer], gain: float) -> tuple[int, ...]:
    return tuple(1 + 2 * count for count in fold_counts(layers, gain))


def folded(segment: Segment, device: Device, gain: float) -> Segment:
    """The segment with about `gain` times its two-qubit gates. A twirled one repeats its layers."""
    if segment.layered is not None:
        return replace(
            segment,
            repeats=layer_repeats(segment.layered.in_cz.layers, gain),
        )
    counts = iter(
        fold_counts([frozenset(s.qubits) for s in segment.steps if is_pair_gate(s)], gain)
    )
    steps = []
    for step in segment.steps:
        steps.append(step)
        if is_pair_gate(step) and (count := next(counts)):
            inverse = step.operation.inverse()
            if inverse.name not in STANDARD:
                inverse = unitary_gate(step.operation.to_matrix().conj().T)
            if step.operation.label:
                inverse = inverse.to_mutable()
                inverse.label = step.operation.label
            steps += [*device.gates.translate([Step(inverse, step.qubits)]), step] * count
    return replace(segment, steps=device.timing.padded(steps, ()) if device.timing else steps)
