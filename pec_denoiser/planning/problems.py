"""From a call's circuits to the problems that are fitted: one placement, and one calibration."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

from qiskit import QuantumCircuit

from pec_denoiser._util.tables import counted
from pec_denoiser.calibration.design import CalibrationDesign, Reuse
from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.circuits.compiled import KEPT_WHOLE, Placement, qubits_in_use
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.observables import input_notes, observables_on
from pec_denoiser.circuits.steps import is_pair_gate
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.denoisers.provenance import check_match
from pec_denoiser.errors import InputError
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.calibrated import published_prior, why_not_calibrated, with_rates
from pec_denoiser.noise.learned import LearnedBackend
from pec_denoiser.noise.lindblad import RateNoise
from pec_denoiser.noise.noisy import NoisyCircuit
from pec_denoiser.operators.observables import Observable
from pec_denoiser.options import Options

#: Below this many shots for each calibration circuit in the whole budget, learning the noise would
#: take most of them, and leave it about as uncertain as the published data.
SHOTS_A_SEQUENCE = 64

T = TypeVar("T")


class Entry(NamedTuple):
    """One circuit of a call, as its user gave it. `observables` is None for a fit without any."""

    circuit: QuantumCircuit
    observables: Any
    options: Options


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanProblem(Problem):
    """A fit's problem, with what a plan needs beside it.

    Attributes:
        design: the experiment's calibration, if it has one.
        series: how many circuits its series has, or 1.
        notes: warnings from reading and compiling the circuit.
        source: the circuit and its observables before they were compiled, and the backend.
    """

    options: Options
    design: CalibrationDesign | None
    series: int
    notes: tuple[str, ...]
    source: tuple[QuantumCircuit, list[Observable], Backend]

    @property
    def simultaneous(self) -> int:
        """How many values a tolerance has to hold for at once."""
        return self.varying * self.series

    def recut(self, segments: int) -> PlanProblem:
        """The same problem in another number of segments, for the Frobenius objective."""
        circuit, observables, backend = self.source
        changes = {"segments": segments, "objective": "frobenius", "denoiser": None}
        options = self.options.model_copy(update=changes)
        return compile_problem(circuit, observables or None, backend, options)


class Compilation:
    """A call's circuits. They are read and placed once, and then written in the gates asked for."""

    def __init__(
        self, entries: Sequence[Entry], backend: Backend, fewest_gates: bool, series: bool = False
    ) -> None:
        self._entries, self._backend, self._fewest_gates = entries, backend, fewest_gates
        self._options, self._series = (options := entries[0].options), series
        wanted, self._conserved = zip(*self.for_each(_observables, entries), strict=True)
        self._wanted = [named(each, options.names) for each in wanted]
        self._known = options.calibrate if isinstance(options.calibrate, Calibration) else None
        self._sampled = bool(options.denoiser.walls) if options.denoiser else options.sampled
        self._layered: dict[bool, tuple[list[NoisyCircuit], CalibrationDesign]] = {}

    def for_each(self, function: Callable[..., T], *columns: Iterable[Any]) -> list[T]:
        """`function` for each circuit. In a series, a refusal names the circuit by its index."""
        found: list[T] = []
        try:
            for row in zip(*columns, strict=True):
                found.append(function(*row))
        except InputError as error:
            if not self._series:
                raise
            raise type(error)(f"Circuit {len(found)} of the list: {error}") from error
        return found

    @cached_property
    def placement(self) -> Placement:
        circuits, options, known = [e.circuit for e in self._entries], self._options, self._known
        steps = self.for_each(lambda each: read_steps(each, self._backend.noisy_labels), circuits)
        observed = [
            {q for _, operator in (*wanted, *conserved) for q in operator.support}
            for wanted, conserved in zip(self._wanted, self._conserved, strict=True)
        ]
        layout, segments, first = options.layout, options.segments, circuits[0]
        if known and first.layout is None and first.num_qubits == len(known.qubits):
            layout = layout or list(known.qubits)
        # Without observables the whole circuit is fitted. So it was for a table that is as wide.
        drop_idle, fewest_gates = any(self._wanted), self._fewest_gates
        if (given := options.denoiser) is not None:
            drop_idle = KEPT_WHOLE < first.num_qubits != len(given.fitted_for.qubits)
            width = len(qubits_in_use(steps[0], observed[0])) if drop_idle else None
            layout = layout or given.fitted_for.layout_for(first, self._backend.name, width)
            segments = segments or given.segments_for(sum(map(is_pair_gate, steps[0])))
            fewest_gates &= given.fitted_for.fewest_gates
        place = partial(
            self._backend.place,
            layout=layout,
            segments=segments or 1,
            drop_idle=drop_idle,
            fewest_gates=fewest_gates,
        )
        try:
            return place(circuits, steps=steps, observed=observed)
        except InputError:
            if self._series:  # If one circuit alone is at fault, the message names it.
                self.for_each(
                    lambda c, s, o: place([c], steps=[s], observed=[o]), circuits, steps, observed
                )
            raise

    @cached_property
    def problems(self) -> list[PlanProblem]:
        """Calibrated if the options ask for that, or if "auto" does and it can be had."""
        options, backend = self._options, self._backend
        asked, learned = options.calibrate, isinstance(backend, LearnedBackend)
        method = options.denoiser.method if options.denoiser else options.method
        if asked is False or (
            asked == "auto" and (learned or not backend.remote or method == "none")
        ):
            return self._posed(backend.with_noise(self.placement))
        if learned or method == "none":
            cause = (
                "The backend has learned noise already"
                if learned
                else 'method="none" uses no noise model'
            )
            raise InputError(f"{cause}, so a calibration would do nothing. Leave `calibrate` out.")
        if (reason := self.why_not_calibrated()) is None:
            return self.calibrated()
        if asked != "auto" or options.twirled_gate == "rzz":
            raise InputError(reason)
        note = (
            f"The noise of {backend.name} is not measured. {reason} The bias allows for the error "
            "of the published data."
        )
        return self._posed(backend.with_noise(self.placement), notes=(note,))

    def why_not_calibrated(self, *, fractional: bool = False) -> str | None:
        """Why the circuits cannot be calibrated, or not by the given calibration; else None.

        Args:
            fractional: in `rzz` gates, although the options do not ask for those.
        """
        given, known, name = self._options.denoiser, self._known, self._backend.name
        if given and any(wall.ansatz.entangling for wall in given.walls):
            return (
                "The denoiser has two-qubit gates, which cannot be calibrated. Fit one for this "
                "device."
            )
        if known and known.backend != name:
            return f"The calibration is of {known.backend}, not of {name}. Pass calibrate=True."
        if known and self._sampled:
            return (
                "A sampled denoiser's measurements need a calibration of their own. Pass "
                "calibrate=True."
            )
        fractional, model = fractional or self._fractional, known.prior.model if known else None
        if reason := why_not_calibrated(self.placement, fractional=fractional, known=model):
            return reason
        if known and known.qubits != (qubits := self.placement.device.qubits):
            return (
                f"The calibration is of the qubits {known.qubits}, and the circuit runs on "
                f"{qubits}. Pass calibrate=True."
            )
        least = SHOTS_A_SEQUENCE * len(self._in_layers(fractional)[1].sequences)
        if any((e.options.shots or e.options.max_shots) < least for e in self._entries):
            return f"A calibration needs a budget of {least:,} shots or more."
        return None

    def calibrated(self, *, fractional: bool = False) -> list[PlanProblem]:
        """The problems under one calibration, where `why_not_calibrated` has no objection."""
        return self._posed(*self._in_layers(fractional or self._fractional))

    @property
    def _fractional(self) -> bool:
        gate, known = self._options.twirled_gate, self._known
        return known.prior.model.fractional if known and gate == "auto" else gate == "rzz"

    def _in_layers(self, fractional: bool) -> tuple[list[NoisyCircuit], CalibrationDesign]:
        if fractional in self._layered:
            return self._layered[fractional]
        known = self._known
        circuits = with_rates(
            self.placement,
            self._backend,
            fractional=fractional,
            known=(known.prior, known.rates) if known else None,
            waits=self._sampled,
        )
        noise = circuits[0].noise
        assert isinstance(noise, RateNoise) and noise.prior is not None
        if known:
            reuse = Reuse(known.age.total_seconds(), published_prior(noise).published)
            design = CalibrationDesign(known, reuse)
        else:
            layered = (s.layered for compiled in circuits for s in compiled.segments if s.layered)
            layers = [layer for segment in layered for layer in segment.in_cz.layers]
            design = CalibrationDesign.new(circuits[0].device, noise.prior, layers)
        return self._layered.setdefault(fractional, (circuits, design))

    def _posed(
        self,
        circuits: Sequence[NoisyCircuit],
        design: CalibrationDesign | None = None,
        notes: tuple[str, ...] = (),
    ) -> list[PlanProblem]:
        def posed(
            entry: Entry, compiled: NoisyCircuit, wanted: list[Observable], kept: list[Observable]
        ) -> PlanProblem:
            circuit, given, options = entry
            table = options.denoiser
            mismatch = check_match(table.fitted_for, compiled) if table else []
            return PlanProblem(
                compiled=compiled,
                observables=[Observable(label, compiled.locate(o)) for label, o in wanted],
                conserved=[Observable(label, compiled.locate(o)) for label, o in kept],
                options=options,
                design=design,
                series=len(circuits) if self._series else 1,
                # Other noise than the table's is no news where it is about to be measured.
                notes=(*input_notes(circuit, given), *notes, *([] if design else mismatch)),
                source=(circuit.copy(), wanted, self._backend),
            )

        return self.for_each(posed, self._entries, circuits, self._wanted, self._conserved)


def _observables(entry: Entry) -> tuple[list[Observable], list[Observable]]:
    """Those to estimate, and those to keep conserved."""
    circuit, given, options = entry
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(
            f"The circuit is a {type(circuit).__name__}. Pass a Qiskit QuantumCircuit."
        )
    wanted = [] if given is None else observables_on(circuit, given)
    listed = options.conserved and options.conserved != "auto"
    return wanted, observables_on(circuit, options.conserved) if listed else []


def named(observables: list[Observable], names: Sequence[str] | None) -> list[Observable]:
    if names is None:
        return observables
    if len(names) != len(observables):
        raise InputError(
            f"'names' has {counted(len(names), 'name')} for "
            f"{counted(len(observables), 'observable')}. Give one for each."
        )
    return [each._replace(label=name) for each, name in zip(observables, names, strict=True)]


def compile_problem(
    circuit: QuantumCircuit, observables: Any, backend: Any, options: Options
) -> PlanProblem:
    """The problem of one circuit. `observables` may be None."""
    entries = [Entry(circuit, observables, options)]
    return Compilation(entries, Backend.of(backend), fewest_gates=True).problems[0]
