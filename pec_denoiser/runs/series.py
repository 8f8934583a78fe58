"""The runs of one `Estimator`: those that go out together, and what each leaves to the next."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field
from qiskit import QuantumCircuit

from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.calibration.split import MOST_CALIBRATING
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.physical import final_qubits
from pec_denoiser.circuits.steps import is_pair_gate
from pec_denoiser.denoisers.options import Integer
from pec_denoiser.errors import InputError
from pec_denoiser.execution.confirmation import Confirm
from pec_denoiser.execution.ibm.session import HeldSession
from pec_denoiser.operators.observables import Observable
from pec_denoiser.options import budget_of
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.plan import Plan
from pec_denoiser.runs.directory import RunDirectory
from pec_denoiser.runs.pubs import Part, parts_of
from pec_denoiser.runs.remote import RunMemory
from pec_denoiser.runs.run import start, stored
from pec_denoiser.runs.simulated import MemoryRun

#: In an hour the noise changes by about 3%, which is small beside the 8% that any reuse is given.
CALIBRATION_LIFETIME = 3600.0
#: A fit with γ below this has given up most of the value, so no useful run needs fewer shots.
_LEAST_GAMMA = 0.5
#: Published figures that differ by a smaller share than this are the same.
_ROUNDING = 1e-9
BUDGETS = ("shots", "tolerance", "precision")

Planner = Callable[[Arguments], Plan]


class SeriesOptions(BaseModel):
    """The options that an `Estimator` has beyond those of `mitigate`."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    max_total_shots: Annotated[Integer, Field(ge=2)] | None = None
    max_total_qpu_seconds: Annotated[float, Field(gt=0)] | None = None
    calibration_lifetime: Annotated[float, Field(ge=0)] = CALIBRATION_LIFETIME


def footprint(circuit: QuantumCircuit, observables: Iterable[Observable]) -> Hashable:
    """Equal for circuits that use the same qubits and couplers, and so can run together."""
    steps = read_steps(circuit)
    used = {q for step in steps for q in step.qubits}
    used.update(q for _, operator in observables for q in operator.support)
    pairs = frozenset(frozenset(step.qubits) for step in steps if is_pair_gate(step))
    return circuit.num_qubits, tuple(final_qubits(circuit) or ()), frozenset(used), pairs


@dataclass
class Series:
    """Runs one after the other, within common caps.

    Attributes:
        shots: all that were sent so far.
        seconds: the QPU time that IBM has charged for them, or may still charge.
        calibrations: the latest for each footprint and budget.
    """

    options: SeriesOptions
    shots: int = 0
    seconds: float = 0.0
    calibrations: dict[Hashable, Calibration] = field(default_factory=dict)
    held: HeldSession = field(default_factory=HeldSession)

    def copy(self) -> Series:
        """With what was spent so far, and without the session."""
        return replace(self, calibrations=dict(self.calibrations), held=HeldSession())

    def run(
        self, arguments: Arguments, path: Path | None, confirm: Confirm, planner: Planner
    ) -> list[Part]:
        """Each circuit's part of the result. Several must have the same footprint."""

        def within_caps(arguments: Arguments) -> Plan:
            plan, cap = planner(arguments), self.options.max_total_qpu_seconds
            self.require_shots(plan.shots)
            seconds = (plan.qpu_seconds or 0) if plan.backend.ibm else 0
            if cap is not None and self.seconds + seconds > cap:
                raise self._out_of_time(seconds)
            return plan

        if path is None and not arguments.backend.remote:
            plan = within_caps(arguments)
            result = MemoryRun(plan).collect()
            self.shots += result.shots
            return parts_of(result, plan.estimation)
        budgets = frozenset(
            tuple(getattr(e.options, n) for n in BUDGETS) for e in arguments.entries
        )
        key = footprint(*arguments.entries[0][:2]), budgets
        arguments = self._reusing(self._within_time(arguments), key, path)
        memory = RunMemory(held=self.held)
        try:
            run = start(
                arguments, path, confirm, send_missing=False, planner=within_caps, memory=memory
            )
            result = run.collect(confirm=confirm)
        finally:
            self.shots += memory.shots
            self.seconds += memory.seconds()
        if result.calibration is not None and result.method == "folded":
            self.calibrations[key] = result.calibration
        return parts_of(result, stored(run).planned)

    def require_shots(self, shots: int, *, at_least: bool = False) -> None:
        """Refuse `shots` more if they would pass the cap."""
        most = self.options.max_total_shots
        if most is not None and self.shots + shots > most:
            raise InputError(
                f"The Estimator has spent {self.shots:,} shots, and {shots:,} more are over "
                f"max_total_shots = {most:,}. "
                + ("The call needs at least that many, and none" if at_least else "None")
                + " were run. Raise the cap, or lower the budget."
            )

    def _within_time(self, arguments: Arguments) -> Arguments:
        """With what is left of the cap on the QPU time."""
        cap = self.options.max_total_qpu_seconds
        if cap is None or not arguments.backend.ibm:
            return arguments
        if self.seconds >= cap:
            raise self._out_of_time(0)
        self.held.most_seconds = cap
        most = min(cap - self.seconds, arguments.options.max_qpu_seconds or cap)
        return arguments.with_options(max_qpu_seconds=most)

    def _reusing(self, arguments: Arguments, key: Hashable, path: Path | None) -> Arguments:
        """With an earlier run's calibration, if that still serves."""
        if isinstance(arguments.options.calibrate, Calibration):
            return arguments
        if path is not None and RunDirectory(path).holds_run:
            # A script that is run again goes on as it began, however old the calibration is now.
            refit = stored(path).planned.refit
            if refit is None or refit.design.reuse is None:
                return arguments
            return arguments.with_options(calibrate=refit.design.calibration)
        known = self.calibrations.get(key)
        if known is None or known.age.total_seconds() >= self.options.calibration_lifetime:
            return arguments
        reusing = arguments.with_options(calibrate=known)
        if reusing.compilation.why_not_calibrated():  # Other angles may need layers that it lacks.
            return arguments
        # A device that publishes other figures has been tuned since, or has changed.
        design = reusing.problems[0].design
        return reusing if design and design.published_change < _ROUNDING else arguments

    def _out_of_time(self, seconds: float) -> InputError:
        more = f"about {seconds:,.0f} s more are" if seconds else "any more is"
        return InputError(
            f"The Estimator has spent {self.seconds:,.0f} s of QPU time, and {more} over "
            f"max_total_qpu_seconds = {self.options.max_total_qpu_seconds:g}. Nothing more was "
            "sent. Raise the cap, or lower the budget."
        )


def fewest_shots(arguments: Arguments) -> int:
    """A lower bound on the shots of a run, from its budgets alone. Nothing is compiled."""
    alone = []
    for _, observables, options in arguments.entries:
        norm = max(operator.norm for _, operator in observables)
        if goal := options.precision or options.tolerance:
            alone.append(min(_LEAST_GAMMA * norm / goal, 1e9) ** 2)
        else:
            alone.append(bool(norm) * budget_of(options))
    # A calibration, which all circuits share, takes a part of each one's budget.
    kept = 1 if arguments.options.method == "none" else 1 - MOST_CALIBRATING
    return int(max(alone) + kept * (sum(alone) - max(alone)))
