"""The planner: what a run will cost, and whether it is worth it, without running a shot."""

from __future__ import annotations

import math
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser._util.pickling import ShallowCopies, packed, unpacked
from pec_denoiser._util.progress import tracked
from pec_denoiser._util.tasks import using
from pec_denoiser.aliases import JsonObject
from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.error_budget import ErrorBudget
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.estimation.refit import Refit
from pec_denoiser.execution.batching import Packing
from pec_denoiser.execution.packing import packing_for, unkept_options
from pec_denoiser.experiment.settings import Setting
from pec_denoiser.experiment.shots import joint_layout, with_shots
from pec_denoiser.noise.backend import Backend
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.candidate import Candidate
from pec_denoiser.planning.cautions import cautions
from pec_denoiser.planning.choice import Choice, choose
from pec_denoiser.planning.display import plan_html, plan_text
from pec_denoiser.planning.elsewhere import Measure, estimate_from
from pec_denoiser.planning.forecast import Forecast, joint_forecast
from pec_denoiser.planning.fractional import with_best_gate
from pec_denoiser.planning.gatewise import gatewise_forecast
from pec_denoiser.planning.problems import PlanProblem
from pec_denoiser.result import Result


class Plan(ShallowCopies):
    """What a run will cost and give. Arrays have one entry for each observable.

    Made by `plan`. Printed, it is a table that compares the methods.

    Example:
        >>> from pec_denoiser import depolarizing, plan, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
        >>> found = plan(circuit, "Z0", depolarizing(0.05), shots=1000, seed=1)
        >>> found.method, found.shots, found.labels
        ('folded', 1000, ('Z0',))
    """

    def __init__(self, choices: Sequence[Choice], backend: Backend) -> None:
        # These attributes are for the package's own use. The last two are the first circuit's.
        self.choices, self.backend = choices, backend
        self.candidate, self.problem = choices[0].chosen, choices[0].chosen.problem
        for choice in choices:
            if choice.shots > self.problem.options.max_shots:
                raise InputError(_too_many_shots(choice.chosen, choice.shots))
        each = [c.chosen.forecast(c.shots, c.tolerance) for c in choices]
        self._forecast = joint_forecast(each)
        warnings = dict.fromkeys(chain(*map(cautions, choices, each)))
        self.estimation = _estimation(choices, tuple(warnings))

    @property
    def workload(self) -> Workload:
        """The circuits and their shots, as executors take them."""
        return self.estimation.workload([choice.chosen.denoised for choice in self.choices])

    def __getstate__(self) -> bytes:
        """A plan needs its device and its cluster no more. They hold connections and tokens."""
        backend, live = self.backend, [self.problem.options.cluster]
        state = dict(vars(self))
        if backend.remote:
            live.append(backend.source)
            state |= {"packing": self.packing}
        return packed(state, [(item, None) for item in live])

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(unpacked(state))

    def __str__(self) -> str:
        return plan_text(self.as_printed())

    def __repr__(self) -> str:
        return f"<Plan: {self.candidate.description}, {self.shots:,} shots>"

    def _repr_html_(self) -> str:
        return plan_html(self.as_printed())

    @property
    def labels(self) -> tuple[str, ...]:
        """The observables' names."""
        return self.estimation.labels

    @property
    def method(self) -> str:
        """The method that will run: "sampled", "folded" or "none"."""
        return self.candidate.method

    @property
    def denoiser(self) -> Denoiser:
        """The denoiser that will run. Pass it to `mitigate` to skip the fit."""
        return self.candidate.denoiser

    @property
    def shots(self) -> int:
        """All shots that will be spent."""
        return self.estimation.experiment.shots

    @property
    def circuits(self) -> int:
        """How many distinct circuits will run."""
        return self.estimation.experiment.distinct_circuits

    @property
    def gains(self) -> tuple[float, ...]:
        """The amplifications of the noise that will run, from 1 up."""
        return tuple(self.candidate.gains)

    @property
    def calibration_shots(self) -> int:
        """The part of `shots` that measures the device's noise."""
        return sum(setting.shots for setting in self._calibrating)

    @property
    def _calibrating(self) -> list[Setting]:
        experiment = self.estimation.experiment
        return [s for s in experiment.settings if experiment.group_of(s).calibrates]

    @property
    def _calibration(self) -> dict[str, Any] | None:
        if self.estimation.refit is None:
            return None
        design = self.estimation.refit.design
        return {
            "shots": self.calibration_shots,
            "circuits": len(self._calibrating),
            "layers": len(design.prior.model.layers),
            "age": design.calibration.age_text if design.reuse else None,
        }

    @property
    def tolerance(self) -> float:
        """The statistical error that no observable exceeds, with probability `confidence`."""
        return max(choice.tolerance for choice in self.choices)

    @property
    def confidence(self) -> float:
        """The probability with which `tolerance` holds."""
        return self.problem.options.confidence

    @property
    def gammas(self) -> np.ndarray:
        """The factor by which mitigation raises each standard error."""
        return self._forecast.gammas

    @property
    def biases(self) -> np.ndarray:
        """The predicted bias: an average over random product inputs, not a bound."""
        return self._forecast.biases

    @property
    def stds(self) -> np.ndarray:
        """The predicted standard errors."""
        return self._forecast.stds

    @property
    def error_budget(self) -> ErrorBudget:
        """The named parts of `stds` and `biases`."""
        return self._forecast.error_budget

    @property
    def jobs(self) -> int | None:
        """How many jobs the device would get. None for a simulator, but for IBM's fake devices."""
        return None if self.packing is None else len(self.packing.chunks)

    @property
    def qpu_seconds(self) -> int | None:
        """The QPU time on IBM's device, also for its fake or a rehearsal. None for any other."""
        seconds = self.packing.seconds if self.packing else None
        return seconds if self.backend.ibm else seconds or None

    @cached_property
    def packing(self) -> Packing | None:
        """The jobs of a device, or of the one that a fake device stands for."""
        return packing_for(self.backend, self.workload, self.estimation.seed)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What should be known before the shots are spent."""
        options, cap = self.problem.options, self.problem.options.max_qpu_seconds
        unkept = unkept_options(options, self.backend, timed=self.qpu_seconds is not None)
        found = (*self.estimation.warnings, *unkept.values())
        if cap is not None and (self.qpu_seconds or 0) > cap:
            found += (
                f"About {self.qpu_seconds:,} s of QPU time is over max_qpu_seconds = {cap:g}, so "
                "a real device would be sent nothing. Ask for fewer shots, or raise the cap.",
            )
        return found

    def to_circuits(self) -> Iterator[QuantumCircuit]:
        """The circuits that will run, for running them elsewhere. Do not transpile them.

        Yields:
            Circuits on the backend's own qubits, each with its `shots` in its metadata.

        Example:
            >>> from pec_denoiser import depolarizing, plan, trotter_circuit
            >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
            >>> found = plan(circuit, "Z0", depolarizing(0.05), shots=1000, seed=1)
            >>> sum(each.metadata["shots"] for each in found.to_circuits())
            1000
        """
        workload = self.workload
        for index, shots in enumerate(workload.shots):
            circuit = workload.qiskit(index)
            circuit.metadata = {"shots": shots}
            yield circuit

    def dry_run(self) -> list[JsonObject]:
        """Have IBM check the real jobs on its mock of the device. No QPU time is spent.

        The mock's random bits are thrown away, and nothing is written to disk.

        Returns:
            For each job its `chunk`, `id` and `shots`, our `qpu_seconds`, the usage that IBM
            reports as `ibm_qpu_seconds` if it does, and its `fault`, None if all went well.

        Raises:
            InputError: if the backend is not one of IBM's real devices.
            ExecutionError: if IBM takes no dry runs from this account, or cannot be reached.

        Example:
            >>> from pec_denoiser import depolarizing, plan, trotter_circuit
            >>> plan(trotter_circuit(2, 0.3, 1), "Z0", depolarizing(0.05)).dry_run()
            Traceback (most recent call last):
            pec_denoiser.errors.InputError: A dry run needs a plan just made for a real IBM device.
        """
        if not self.backend.ibm or self.backend.source is None or self.packing is None:
            raise InputError("A dry run needs a plan just made for a real IBM device.")
        from pec_denoiser.execution.ibm.dry_run import dry_run

        return dry_run(self.backend.source, self.workload, self.packing)

    def estimate(self, counts: Iterable[Mapping[str, int]]) -> Result:
        """The result from counts that were taken elsewhere.

        Args:
            counts: Qiskit's counts for each circuit of `to_circuits`, in that order.

        Returns:
            The result, as `mitigate` gives it.

        Raises:
            InputError: if the counts do not match the circuits.

        Example:
            >>> from pec_denoiser import depolarizing, plan, trotter_circuit
            >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
            >>> found = plan(circuit, "Z0", depolarizing(0.05), shots=1000, seed=1)
            >>> from qiskit_aer import AerSimulator
            >>> aer = AerSimulator(noise_model=depolarizing(0.05).noise_model, seed_simulator=1)
            >>> jobs = [aer.run(c, shots=c.metadata["shots"]) for c in found.to_circuits()]
            >>> found.estimate(job.result().get_counts() for job in jobs).shots
            1000
        """
        estimation, given = self.estimation, list(counts)
        if len(given) != len(estimation.experiment.settings):
            raise InputError(
                f"The plan has {len(estimation.experiment.settings):,} circuits, but "
                f"{len(given):,} counts were given. Give one for each circuit of to_circuits()."
            )
        width = estimation.experiment.width
        return estimation.estimate(
            enumerate(Histogram.from_counts(found, width) for found in given)
        )

    def estimate_from(self, measure: Measure) -> Result:
        """The result from Pauli values that were obtained elsewhere. No shot is run.

        Args:
            measure: is called once for each of `gains`, with a `PauliList` on the circuit's qubits
                and the gain. It returns their means and standard errors, readout corrected, with
                all noise amplified by that gain. Plan with `terms="own"` if only the observables'
                own terms can be had.

        Returns:
            The mitigated values. The raw ones are those at gain 1, and no shots are counted.

        Raises:
            InputError: if the plan is sampled or calibrates, or the answer has the wrong form.

        Example:
            >>> from pec_denoiser import depolarizing, plan, trotter_circuit
            >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
            >>> found = plan(circuit, "Z0", depolarizing(0.05), gains=(1, 3), terms="own")
            >>> values = {1: 0.291, 3: 0.188}
            >>> result = found.estimate_from(lambda paulis, gain: ([values[gain]], [0.001]))
            >>> print(f"{result.values[0]:.2f}")
            0.36
        """
        return estimate_from(self.candidate, self.estimation, measure)

    @cached_property
    def forecasts(self) -> tuple[Forecast, ...]:
        """The chosen method, then the others at the same shots, then gate-wise PEC.

        With observables on more than 16 qubits and no cluster, a sampled denoiser that will not run
        is fitted only now. A printed plan leaves it out.
        """
        return self._forecasts_of(self._completed)

    @cached_property
    def _completed(self) -> list[Choice]:
        return [choice.completed() for choice in self.choices]

    def _forecasts_of(self, choices: Sequence[Choice]) -> tuple[Forecast, ...]:
        """The methods that every circuit has a forecast for."""
        columns = zip(*([c.method for c in choice.others] for choice in choices), strict=False)
        common = [k for k, methods in enumerate(columns) if len(set(methods)) == 1]
        others = ([c.others[k].forecast(c.shots, c.tolerance) for c in choices] for k in common)
        gatewise = list(map(gatewise_forecast, choices))
        return (self._forecast, *map(joint_forecast, [*others, gatewise]))

    def to_dict(self) -> JsonObject:
        """The plan as `pec-denoiser plan --json` prints it.

        Returns:
            Plain numbers and strings. The other methods are under "alternatives".

        Example:
            >>> from pec_denoiser import depolarizing, plan, trotter_circuit
            >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
            >>> found = plan(circuit, "Z0", depolarizing(0.05), shots=1000, seed=1)
            >>> [other["method"] for other in found.to_dict()["alternatives"]]
            ['none', 'sampled', 'gate-wise PEC']
        """
        return self._content(self.forecasts, self._completed[0].unavailable)

    def as_printed(self) -> JsonObject:
        """For the package's own use: `to_dict` without a fit that was postponed."""
        if not any(choice.postponed for choice in self.choices):
            return self.to_dict()
        content = self._content(self._forecasts_of(self.choices), self.choices[0].unavailable)
        return content | {"postponed": True}

    def _content(self, forecasts: Iterable[Forecast], unavailable: dict[str, str]) -> JsonObject:
        methods = [self._described(forecast) for forecast in forecasts]
        device = self.problem.compiled.device
        rehearsal = device.remote and not self.backend.ibm and self.qpu_seconds is not None
        return methods[0] | {
            "shots": self.shots,
            "circuits": self.circuits,
            "tolerance": self.tolerance,
            "confidence": self.confidence,
            "gains": list(self.gains),
            "noise": self.estimation.noise,
            "calibration": self._calibration,
            "backend": device.name,
            "qubits": list(device.qubits),
            "device": None
            if self.jobs is None
            else {
                "remote": device.remote,
                "calibrated": device.calibrated,
                "mode": self.problem.options.mode or "job",
                "jobs": self.jobs,
                "qpu_seconds": self.qpu_seconds,
                "max_qpu_seconds": self.problem.options.max_qpu_seconds,
            }
            | ({"rehearsal": True} if rehearsal else {}),
            "error_budget": {name: part.tolist() for name, part in self.error_budget.items()},
            "alternatives": methods[1:],
            "unavailable": unavailable,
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


def make_plan(
    arguments: Arguments,
    *,
    fixed_angles: bool = True,
    chooser: Callable[[PlanProblem], Choice] | None = None,
    **how: Any,
) -> Plan:
    """Compile the circuits, and fit and choose for each.

    Args:
        fixed_angles: false if the calibration is to serve other angles, as one of `rzz` cannot.
        chooser: takes the place of `choose`, which otherwise gets `how`.
    """

    def choose_all(problems: Sequence[PlanProblem]) -> list[Choice]:
        choices, unit = [], None
        several = len(problems) > 1
        for problem in tracked(problems, "Circuits", len(problems)) if several else problems:
            if unit is not None:
                # With the same shots a draw in all circuits, few jobs hold them.
                options = problem.options.model_copy(update={"shots_per_draw": unit})
                problem = replace(problem, options=options)
            choices.append(choice := chooser(problem) if chooser else choose(problem, **how))
            if unit is None and several and choice.shots:
                unit = choice.chosen.allocation(choice.shots).layout.unit
        return choices

    if design := arguments.problems[0].design:
        design.require_current()
    with using(arguments.options.cluster):
        choices = choose_all(arguments.problems)
        if fixed_angles:
            choices = with_best_gate(choices, arguments, choose_all)
        return Plan(choices, arguments.backend)


def _estimation(choices: Sequence[Choice], warnings: tuple[str, ...]) -> Estimation:
    """The experiment of all circuits with its settings drawn, and how its counts are read."""
    candidates, problem = [choice.chosen for choice in choices], choices[0].chosen.problem
    layout, shots = joint_layout(
        [choice.chosen.allocation(choice.shots).layout for choice in choices],
        [choice.shots for choice in choices],
    )
    if len(choices) > 1 and not any(each.problem.options.shots for each in candidates):
        shots += -shots % layout.unit  # The remainder would be a job of its own.
    seed = secrets.randbelow(2**32) if problem.options.seed is None else problem.options.seed
    refit = None
    if problem.design and any(each.calibrates for each in candidates):
        refit = Refit(problem.design, [each.layered for each in candidates])
    readings = [
        replace(reading, circuit=number)
        for number, choice in enumerate(choices)
        for reading in choice.chosen.planned_readings(choice.shots)
    ]
    return Estimation(
        with_shots(layout, shots, seed),
        readings,
        [each.method for each in candidates],
        candidates[0].description,
        seed,
        warnings,
        problem.noise_kind,
        refit,
    )


def _too_many_shots(candidate: Candidate, shots: int) -> str:
    options = candidate.problem.options
    name = "tolerance" if options.tolerance else "precision"
    asked = options.tolerance or options.precision or 0.0
    return (
        f"A {name} of {asked:g} needs {float(shots):.3g} shots "
        f"at γ = {candidate.gammas.max():.3g}, "
        f"more than max_shots = {options.max_shots:.3g}. The shots grow as (γ/{name})²: allow a "
        f"{name} of {asked * math.sqrt(shots / options.max_shots) * 1.05:.2g}, cap γ with "
        'max_gamma, use method="auto" or a shallower circuit, or raise max_shots.'
    )
