"""Explicit delays, so that the time a qubit waits is in the circuit and therefore in the fit."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from qiskit.circuit import Delay
from qiskit.utils.units import apply_prefix

from pec_denoiser.circuits.steps import Step

#: Waits of this many seconds get an echo. In that time a detuning of 5 kHz causes an error of
#: (π·f·t)² = 2.5e-4, about as much as the echo's two pulses add.
ECHO_FROM = 1e-6

_delay = lru_cache(maxsize=1024)(Delay)


@dataclass(frozen=True)
class Timing:
    """How long a device's instructions take, in its clock ticks.

    Attributes:
        dt: seconds per tick.
        ticks: the duration of each `(name, qubits)`.
        grain: delays are multiples of this many ticks.
        shortest: the shortest delay that the device takes.
    """

    dt: float
    ticks: dict[tuple[str, tuple[int, ...]], int]
    grain: int = 1
    shortest: int = 1

    def duration(self, step: Step) -> int:
        if step.name == "delay":
            length, unit = step.operation.params[0], step.operation.unit
            return int(length) if unit == "dt" else round(apply_prefix(length, unit) / self.dt)
        return self.ticks.get((step.name, step.qubits), 0) + sum(map(self.duration, step.then))

    def wait(self, ticks: int, qubit: int) -> list[Step]:
        """A delay of about `ticks`, or nothing if the device has none so short."""
        ticks -= ticks % self.grain
        return [Step(_delay(ticks), (qubit,))] if ticks >= max(self.shortest, 1) else []

    def schedule(self, steps: Sequence[Step]) -> tuple[list[Step], dict[int, int]]:
        """Run each step as late as possible and fill the gaps between steps with delays.

        Returns the steps, and for each qubit in them how long before the end it starts.
        """
        starts: dict[int, int] = {}
        backwards: list[Step] = []
        for step in reversed(steps):
            end = max(starts.get(qubit, 0) for qubit in step.qubits)
            length = self.duration(step)
            for qubit in step.qubits:
                backwards += self.wait(end - starts.get(qubit, 0), qubit)
                starts[qubit] = end + length
            backwards += self.wait(length, step.qubits[0]) if step.name == "delay" else [step]
        return backwards[::-1], starts

    def length(self, steps: Sequence[Step]) -> int:
        return max(self.schedule(steps)[1].values(), default=0)

    def padded(self, steps: Sequence[Step], qubits: Iterable[int], total: int = 0) -> list[Step]:
        """`steps`, scheduled so that all `qubits` are equally long busy, `total` or more."""
        scheduled, starts = self.schedule(steps)
        total = max([total, *starts.values()])
        waits = [wait for q in qubits for wait in self.wait(total - starts.get(q, 0), q)]
        return waits + scheduled

    def decoupled(self, steps: Iterable[Step], flip: Callable[[int], list[Step]]) -> list[Step]:
        """Each long delay τ as τ/4, X, τ/2, X, τ/4, which cancels a detuning.

        Args:
            flip: gives the steps of an X gate on a qubit.
        """
        found = []
        for step in steps:
            ticks, qubit = self.duration(step), step.qubits[0]
            if step.name != "delay" or ticks * self.dt < ECHO_FROM:
                found.append(step)
                continue
            pulse = flip(qubit)
            quarter = (ticks - 2 * self.length(pulse)) // 4
            edge, middle = self.wait(quarter, qubit), self.wait(2 * quarter, qubit)
            found += [*edge, *pulse, *middle, *pulse, *edge] if edge else [step]
        return found
