"""The planner: what a run will cost, and whether it is worth it, without running a shot."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser._util.pickling import ShallowCopies, packed, unpacked
from pec_denoiser._util.tasks import using
from pec_denoiser.aliases import JsonObject
from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.error_budget import ErrorBudget
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.estimation import leading
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.batching import Packing
from pec_denoiser.execution.packing import packing_for, unkept_options
from pec_denoiser.experiment.settings import Setting
from pec_denoiser.noise.backend import Backend
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.assembly import assembled, choose_all
from pec_denoiser.planning.cautions import cautions
from pec_denoiser.planning.choice import Choice, choose
from pec_denoiser.planning.display import plan_html, plan_text
from pec_denoiser.planning.elsewhere import Measure, estimate_from
from pec_denoiser.planning.forecast import Forecast, joint_forecast
from pec_denoiser.planning.fractional import with_best_gate
from pec_denoiser.planning.gatewise import gatewise_forecast
from pec_denoiser.planning.problems import PlanProblem
from pec_denoiser.result import Points, Result, long_form


class Plan(ShallowCopies):
    """What a run will cost and give. Arrays have one entry for each observable.

    For a list of circuits they have the shape (circuits, observables), and `method`, `denoiser`
    and `gains` are those of the last one that is mitigated.

    Made by `plan`. Printed, it is a table that compares the methods.

    Example:
        >>> from pec_denoiser import depolarizing, plan, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
        >>> found = plan(circuit, "Z0", depolarizing(0.05), shots=1000, seed=1)
        >>> found.method, found.shots, found.labels
        ('folded', 1000, ('Z0',))
    """

    def __init__(
        self, choices: Sequence[Choice], backend: Backend, points: Points | None = None
    ) -> None:
        # These attributes are for the package's own use. `problem` is the first circuit's.
        self.choices, self.backend = choices, backend
        self._lead = leading([choice.chosen.method for choice in choices])
        self.candidate, self.problem = choices[self._lead].chosen, choices[0].chosen.problem
        each = [choice.chosen.forecast(choice.allocation, choice.tolerance) for choice in choices]
        self.estimation = assembled(choices, points, cautions(choices, each))
        self._forecast = joint_forecast(each, self.estimation.shape, self._lead)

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
        return self.estimation.names if self.estimation.points else self.estimation.labels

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
        """The leading circuit's methods, if every circuit has a forecast for them."""
        lead, rows = choices[self._lead], []
        for rival in lead.others:
            row = [rival if c is lead else c.counterpart(rival) for c in choices]
            if all(row):
                pairs = zip(filter(None, row), choices, strict=True)
                rows.append(
                    [one.forecast(one.allocation(c.shots), c.tolerance) for one, c in pairs]
                )
        rows.append(list(map(gatewise_forecast, choices)))
        shape = self.estimation.shape
        return (self._forecast, *(joint_forecast(row, shape, self._lead) for row in rows))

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
        return self._content(self.forecasts, self._completed[self._lead].unavailable)

    def as_printed(self) -> JsonObject:
        """For the package's own use: `to_dict` without a fit that was postponed."""
        if not any(choice.postponed for choice in self.choices):
            return self.to_dict()
        unavailable = self.choices[self._lead].unavailable
        return self._content(self._forecasts_of(self.choices), unavailable) | {"postponed": True}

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
            **self._series(),
            "error_budget": {
                name: part.ravel().tolist() for name, part in self.error_budget.items()
            },
            "alternatives": methods[1:],
            "unavailable": unavailable,
            "warnings": list(self.warnings),
        }

    def _series(self) -> dict[str, Any]:
        """What tells the circuits of a series apart, and the shots that measure each."""
        if (points := self.estimation.points) is None:
            return {}
        experiment, shots = self.estimation.experiment, [0] * len(self.choices)
        for setting in experiment.settings:
            if (group := experiment.group_of(setting)).sequence is None:
                shots[group.circuit] += setting.shots
        return {"points": points._asdict(), "circuit_shots": shots}

    def _described(self, forecast: Forecast) -> dict[str, Any]:
        columns = {
            "gamma": forecast.gammas,
            "bias": forecast.biases,
            "truncation": forecast.truncations,
            "std": forecast.stds,
            "tolerance": forecast.tolerances,
        }
        whole = np.vectorize(lambda shots: int(min(shots, 1e300)), [object])
        columns["guaranteed_shots"] = whole(forecast.guaranteed_shots)
        columns["expected_shots"] = whole(forecast.expected_shots)
        return {
            "method": forecast.method,
            "description": forecast.description,
            "circuits": forecast.circuits,
            "observables": long_form(self.labels, {k: c.tolist() for k, c in columns.items()}),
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

    def choose_for(problems: Sequence[PlanProblem]) -> list[Choice]:
        return choose_all(arguments, problems, chooser or partial(choose, **how))

    if design := arguments.problems[0].design:
        design.require_current()
    with using(arguments.options.cluster):
        choices = choose_for(arguments.problems)
        if fixed_angles:
            choices = with_best_gate(choices, arguments, choose_for)
        return Plan(choices, arguments.backend, arguments.points)
