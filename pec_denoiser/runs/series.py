"""The runs of one `Estimator`: those that go out together, and what each leaves to the next."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field
from qiskit import QuantumCircuit

from pec_denoiser._util.hashing import json_digest
from pec_denoiser._util.progress import tracked
from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.physical import final_qubits
from pec_denoiser.circuits.steps import is_pair_gate
from pec_denoiser.errors import InputError
from pec_denoiser.execution.confirmation import Confirm
from pec_denoiser.operators.observables import Observable
from pec_denoiser.options import Integer
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.plan import Plan
from pec_denoiser.result import Result
from pec_denoiser.runs.directory import RUN_FILE, RunDirectory
from pec_denoiser.runs.identity import identity_of
from pec_denoiser.runs.joint import ARRAYS, JointEstimation, JointPlan
from pec_denoiser.runs.run import start, stored
from pec_denoiser.runs.runner import HeldSession, Session
from pec_denoiser.runs.simulated import MemoryRun

#: In an hour the noise changes by about 3%, which is small beside the 8% that any reuse is given.
CALIBRATION_LIFETIME = 3600.0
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
        self, calls: Sequence[Arguments], path: Path | None, confirm: Confirm, planner: Planner
    ) -> list[Result]:
        """A result for each call. Several must be on a device, and have the same footprint."""
        if path is None and not calls[0].backend.remote:
            result = MemoryRun(self._within_caps(planner(calls[0]))).collect()
            self.shots += result.shots
            return [result]
        budgets = frozenset(tuple(getattr(c.options, name) for name in BUDGETS) for c in calls)
        key = footprint(calls[0].circuit, calls[0].observables), budgets
        identity = json_digest([identity_of(call) for call in calls])
        calls = self._prepared(calls, key, path)

        def plan_all(_: Arguments) -> Plan:
            plans = _plans(calls, planner)
            return self._within_caps(JointPlan(plans, identity) if plans[1:] else plans[0])

        session = Session(held=self.held)
        try:
            how: Any = {"send_missing": False, "planner": plan_all, "session": session}
            run = start(calls[0], path, confirm, **how)
            planned = stored(run).planned
            if getattr(planned, "identity", None) != (identity if calls[1:] else None):
                raise InputError(
                    f"{path} holds a different job: other circuits, parameter values or "
                    "observables ran together there. Give another directory."
                )
            result = run.collect(confirm=confirm)
        finally:
            self.shots += session.shots
            self.seconds += session.seconds()
        if result.calibration is not None and result.method == "folded":
            self.calibrations[key] = result.calibration
        return _split(result, planned) if isinstance(planned, JointEstimation) else [result]

    def _prepared(
        self, calls: Sequence[Arguments], key: Hashable, path: Path | None
    ) -> list[Arguments]:
        """The calls with what is left of the cap, and with a calibration if one can be reused."""
        options, cap = calls[0].options, self.options.max_total_qpu_seconds
        if cap is not None and calls[0].backend.ibm:
            if self.seconds >= cap:
                raise self._out_of_time(0)
            most = min(cap - self.seconds, options.max_qpu_seconds or cap)
            calls = [_with(call, max_qpu_seconds=most) for call in calls]
            self.held.most_seconds = cap
        if isinstance(options.calibrate, Calibration):
            return list(calls)
        if path is not None and RunDirectory(path).has(RUN_FILE):
            # A script that is run again goes on as it began, however old the calibration is now.
            refit = stored(path).planned.refit
            known = refit.calibration if refit is not None and refit.reused else None
            return [_with(call, calibrate=known) if known else call for call in calls]
        known = self.calibrations.get(key)
        if known and known.age.total_seconds() < self.options.calibration_lifetime:
            # Other angles may need layers that it lacks.
            with suppress(InputError):
                reusing = [_with(call, calibrate=known) for call in calls]
                if all(call.problem.calibrated for call in reusing):
                    return reusing
        return list(calls)

    def _within_caps(self, plan: Plan) -> Plan:
        most, cap = self.options.max_total_shots, self.options.max_total_qpu_seconds
        if most is not None and self.shots + plan.shots > most:
            raise InputError(
                f"The Estimator has spent {self.shots:,} shots, and {plan.shots:,} more are over "
                f"max_total_shots = {most:,}. They were not run. Raise it, or lower the budget."
            )
        if cap is not None and plan.backend.ibm and self.seconds + (plan.qpu_seconds or 0) > cap:
            raise self._out_of_time(plan.qpu_seconds or 0)
        return plan

    def _out_of_time(self, seconds: float) -> InputError:
        more = f"about {seconds:,.0f} s more are" if seconds else "any more is"
        return InputError(
            f"The Estimator has spent {self.seconds:,.0f} s of QPU time, and {more} over "
            f"max_total_qpu_seconds = {self.options.max_total_qpu_seconds:g}. Nothing more was "
            "sent. Raise the cap, or lower the budget."
        )


def _with(call: Arguments, **changes: Any) -> Arguments:
    return replace(call, options=call.options.model_copy(update=changes))


def _plans(calls: Sequence[Arguments], planner: Planner) -> list[Plan]:
    """All on the qubits of the first, and with its shots a row, so that few jobs hold them."""
    plans = [planner(calls[0])]
    compiled, unit = plans[0].problem.compiled, plans[0].estimation.experiment.unit
    for call in tracked(calls[1:], "Parameter values", len(calls) - 1) if calls[1:] else ():
        plans.append(planner(_with(call, layout=compiled.layout, shots_per_draw=unit)))
        if plans[-1].problem.compiled.device.qubits != compiled.device.qubits:
            raise InputError(
                "Circuits with the same couplers came to lie on different qubits. Give a "
                "`layout`, or run them in separate calls."
            )
    return plans


def _split(result: Result, joint: JointEstimation) -> list[Result]:
    """Each circuit's part of a joint result. Shared shots count for the first that uses them."""
    found, first, unused = [], 0, set(range(len(joint.experiment.settings)))
    for part, indices in zip(joint.parts, joint.indices, strict=True):
        own = slice(first, first := first + len(part.readings))
        shots = sum(joint.experiment.settings[k].shots for k in unused.intersection(indices))
        unused.difference_update(indices)
        facts: Any = {name: getattr(result, name)[own] for name in (*ARRAYS, "labels")}
        found.append(replace(result, shots=shots, method=part.method, **facts))
    return found
