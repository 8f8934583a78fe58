"""The planner: what a run will cost, and whether it is worth it, without running a shot."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser.api.display import plan_html, plan_text
from pec_denoiser.api.gatewise import gatewise_forecast
from pec_denoiser.api.pickling import packed, unpacked
from pec_denoiser.api.proposal import Forecast
from pec_denoiser.api.results import Result
from pec_denoiser.api.schedule import Schedule
from pec_denoiser.denoiser.table import Denoiser
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.batching import Batch, batches
from pec_denoiser.execution.delivery import Delivery
from pec_denoiser.execution.packing import Packing, pack, rep_delay_of
from pec_denoiser.execution.provider import Limits
from pec_denoiser.model.device import Backend


class Plan:
    """What a run will cost and give. Arrays have one entry for each observable.

    Made by `plan`.
    """

    def __init__(
        self, schedule: Schedule, backend: Backend | None = None, delivery: Delivery | None = None
    ) -> None:
        self._schedule = schedule
        self._backend = backend
        self._delivery = delivery or Delivery()

    def __copy__(self) -> Plan:
        """Nothing in a plan changes, and its device is not a thing to be copied."""
        twin = Plan.__new__(Plan)
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Plan:
        return self.__copy__()

    def __getstate__(self) -> bytes:
        """A plan needs its device and its cluster no more. They hold connections and tokens."""
        backend, live = self._backend, [self._schedule.problem.options.cluster]
        state = dict(vars(self))
        if backend is not None and backend.remote:
            live.append(backend.source)
            state |= {"_batches": self._batches, "_packing": self._packing}
        return packed(state, [(item, None) for item in live])

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(unpacked(state))

    def __str__(self) -> str:
        return plan_text(self.to_dict())

    def __repr__(self) -> str:
        return f"<Plan: {self._schedule.proposal.description}, {self.shots:,} shots>"

    def _repr_html_(self) -> str:
        return plan_html(self.to_dict())

    @property
    def labels(self) -> tuple[str, ...]:
        """The observables' names."""
        return tuple(self._schedule.problem.labels)

    @property
    def method(self) -> str:
        """The method that will run: "sampled", "folded" or "none"."""
        return self._schedule.proposal.method

    @property
    def denoiser(self) -> Denoiser:
        """The denoiser that will run. Pass it to `mitigate` to skip the fit."""
        return self._schedule.proposal.denoiser

    @property
    def shots(self) -> int:
        """All shots that will be spent."""
        return self._schedule.recipe.experiment.shots

    @property
    def circuits(self) -> int:
        """How many distinct circuits will run."""
        return self._schedule.recipe.experiment.circuits

    @property
    def tolerance(self) -> float:
        """The statistical error that no observable exceeds, with probability `confidence`."""
        return self._schedule.tolerance

    @property
    def confidence(self) -> float:
        return self._schedule.problem.options.confidence

    @property
    def gammas(self) -> np.ndarray:
        """The factor by which mitigation raises each standard error."""
        return self._schedule.forecast.gammas

    @property
    def biases(self) -> np.ndarray:
        """The predicted bias: an average over random product inputs, not a bound."""
        return self._schedule.forecast.biases

    @property
    def stds(self) -> np.ndarray:
        """The predicted standard errors."""
        return self._schedule.forecast.stds

    @property
    def jobs(self) -> int | None:
        """How many jobs the device would get. None for a simulator, but for IBM's fake devices."""
        if self._batches is not None:
            return len(self._batches)
        return None if self._packing is None else len(self._packing.chunks)

    @property
    def qpu_seconds(self) -> int | None:
        """The QPU time of those jobs, estimated by IBM's formula. None for other providers."""
        return None if self._packing is None else self._packing.seconds

    @cached_property
    def _batches(self) -> list[Batch] | None:
        """The jobs of a device that is not IBM's."""
        backend = self._backend
        if backend is None or backend.ibm or not backend.remote:
            return None
        settings = self._schedule.recipe.experiment.settings
        return batches([setting.shots for setting in settings], Limits.of(backend.source))

    @cached_property
    def _packing(self) -> Packing | None:
        if self._batches is not None:
            return None
        schedule, device = self._schedule, self._schedule.problem.compiled.device
        if not device.remote and (device.calibrated is None or device.timing is None):
            return None
        recipe, delay = schedule.recipe, rep_delay_of(self._backend)
        return pack(
            schedule.program,
            recipe.experiment,
            recipe.seed,
            rep_delay=delay,
            sketch=not device.remote,
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        found, cap = self._schedule.recipe.warnings, self._delivery.max_qpu_seconds
        if self._batches is not None:
            return (*found, *self._delivery.unheeded(self._schedule.problem.compiled.device.name))
        if cap is not None and (self.qpu_seconds or 0) > cap:
            found += (
                f"About {self.qpu_seconds:,} s of QPU time is over max_qpu_seconds = {cap:g}, so "
                "a real device would be sent nothing. Ask for fewer shots, or raise the cap.",
            )
        return found

    def to_circuits(self) -> Iterator[QuantumCircuit]:
        """The circuits that will run, on the backend's own qubits. Do not transpile them.

        Each one's metadata holds its `shots`.
        """
        experiment = self._schedule.recipe.experiment
        for setting in experiment.settings:
            circuit = self._schedule.program.circuit(experiment, setting, physical=True)
            circuit.metadata = {"shots": setting.shots}
            yield circuit

    def estimate(self, counts: Iterable[Mapping[str, int]]) -> Result:
        """The result from the Qiskit counts of `to_circuits`, in that order, run elsewhere."""
        recipe, given = self._schedule.recipe, list(counts)
        if len(given) != len(recipe.experiment.settings):
            raise InputError(
                f"The plan has {len(recipe.experiment.settings):,} circuits, but {len(given):,} "
                "counts were given. Give one for each circuit of to_circuits()."
            )
        width = recipe.experiment.width
        return recipe.estimate(enumerate(Histogram.from_counts(found, width) for found in given))

    @cached_property
    def forecasts(self) -> tuple[Forecast, ...]:
        """The chosen method, then the others at the same shots, then gate-wise PEC."""
        schedule = self._schedule
        choice, shots, tolerance = schedule.choice, schedule.choice.shots, schedule.tolerance
        plain = next(p for p in (*choice.others, choice.chosen) if p.method == "none")
        return (
            schedule.forecast,
            *(proposal.forecast(shots, tolerance) for proposal in choice.others),
            gatewise_forecast(schedule.problem, plain, shots, tolerance),
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and strings, as `pec-denoiser plan --json` prints them."""
        methods = [self._described(forecast) for forecast in self.forecasts]
        device = self._schedule.problem.compiled.device
        return methods[0] | {
            "shots": self.shots,
            "circuits": self.circuits,
            "tolerance": self.tolerance,
            "confidence": self.confidence,
            "backend": device.name,
            "qubits": list(device.qubits),
            "device": None
            if self.jobs is None
            else {
                "remote": device.remote,
                "calibrated": device.calibrated,
                "mode": self._delivery.mode or "job",
                "jobs": self.jobs,
                "qpu_seconds": self.qpu_seconds,
                "max_qpu_seconds": self._delivery.max_qpu_seconds,
            },
            "alternatives": methods[1:],
            "unavailable": self._schedule.choice.unavailable,
            "warnings": list(self.warnings),
        }

    def _described(self, forecast: Forecast) -> dict[str, Any]:
        return {
            "method": forecast.method,
            "description": forecast.description,
            "circuits": forecast.circuits,
            "observables": [
                {
                    "label": label,
                    "gamma": float(forecast.gammas[k]),
                    "bias": float(forecast.biases[k]),
                    "truncation": float(forecast.truncations[k]),
                    "std": float(forecast.stds[k]),
                    "tolerance": float(forecast.tolerances[k]),
                    "guaranteed_shots": int(min(forecast.guaranteed_shots[k], 1e300)),
                    "expected_shots": int(min(forecast.expected_shots[k], 1e300)),
                }
                for k, label in enumerate(self.labels)
            ],
        }


def schedule_of(plan: Plan) -> Schedule:
    """What stands behind a plan, for use inside the package."""
    return plan._schedule


def packing_of(plan: Plan) -> Packing | None:
    """A plan's jobs at IBM, for use inside the package."""
    return plan._packing


def batches_of(plan: Plan) -> list[Batch] | None:
    """A plan's jobs on any other device, for use inside the package."""
    return plan._batches
