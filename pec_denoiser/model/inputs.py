"""The input state."""

from __future__ import annotations

from collections.abc import Sequence

from pec_denoiser.model.steps import Step


def split_input(steps: Sequence[Step]) -> tuple[list[Step], list[Step]]:
    """The one-qubit gates that open each wire, which prepare the input state, and the rest."""
    opening: list[Step] = []
    rest: list[Step] = []
    started: set[int] = set()
    for step in steps:
        if len(step.qubits) > 1 or step.name in ("reset", "delay"):
            started.update(step.qubits)
        (rest if started.intersection(step.qubits) else opening).append(step)
    return opening, rest
