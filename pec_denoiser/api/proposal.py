"""One way to run a problem: a denoiser, its circuits, and what they are predicted to give."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from pec_denoiser.api.fits import biases_of, folded_gammas, plain_parts
from pec_denoiser.api.problem import Problem
from pec_denoiser.denoiser.ansatz import Stage
from pec_denoiser.denoiser.table import Denoiser, Table, table_of
from pec_denoiser.engine import require_memory
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.budget import hoeffding_factor, normal_factor, spread_and_range
from pec_denoiser.fitting.bases import covers
from pec_denoiser.fitting.bias import Bias
from pec_denoiser.fitting.folded import Part
from pec_denoiser.fitting.metric import SCALE_WEIGHT, SIGNAL_FLOOR
from pec_denoiser.model.paulis import PauliSum, dense_letters
from pec_denoiser.model.readout import spreads
from pec_denoiser.sampling import design
from pec_denoiser.sampling.experiment import Experiment
from pec_denoiser.sampling.program import Program
from pec_denoiser.sampling.weights import Weights


@dataclass(frozen=True, eq=False)
class Forecast:
    """What one method is predicted to give. Arrays have one entry for each observable.

    Attributes:
        method: "sampled", "folded", "none" or "gate-wise PEC".
        description: the method with its size, in words.
        shots: the shots that the other figures are for.
        circuits: about how many distinct circuits run.
        gammas: the factor by which mitigation raises the standard error.
        biases: the systematic errors, which no shots remove.
        truncations: the part of that which comes from fitting on a window.
        stds: the standard errors, if the terms of an observable were uncorrelated.
        tolerances: what Hoeffding's bound guarantees at `shots`, for all observables together.
        guaranteed_shots: the shots for which it guarantees the plan's tolerance.
        expected_shots: the smaller number that the variance suggests for the same.
    """

    method: str
    description: str
    shots: int
    circuits: int
    gammas: np.ndarray
    biases: np.ndarray
    truncations: np.ndarray
    stds: np.ndarray
    tolerances: np.ndarray
    guaranteed_shots: np.ndarray
    expected_shots: np.ndarray

    def errors(self, shots: float | None = None) -> np.ndarray:
        """Bias and standard error together, at the forecast's own or another number of shots."""
        return np.hypot(self.biases, self.stds * math.sqrt(self.shots / shots if shots else 1))


def forecast_of(
    problem: Problem,
    shots: int,
    stds: np.ndarray,
    scales: np.ndarray,
    tolerance: float,
    **rest: Any,
) -> Forecast:
    """Complete a forecast from the standard errors and Hoeffding's scales at `shots`."""
    confidence, count = problem.options.confidence, varying_count(problem)
    tolerances = scales * math.sqrt(hoeffding_factor(confidence, count))
    guaranteed = np.ceil(shots * (tolerances / (tolerance or 1)) ** 2 - 1e-6)
    expected = np.ceil(shots * normal_factor(confidence, count) * (stds / (tolerance or 1)) ** 2)
    return Forecast(
        shots=shots,
        stds=stds,
        tolerances=tolerances,
        guaranteed_shots=np.abs(guaranteed),
        expected_shots=np.minimum(expected, np.abs(guaranteed)),
        **rest,
    )


def varying_count(problem: Problem) -> int:
    return sum(len(operator) > 0 for operator in problem.operators)


class Proposal:
    """A denoiser applied to a problem. Its bias is always predicted for the problem's own noise."""

    def __init__(self, problem: Problem, denoiser: Denoiser) -> None:
        self.problem = problem
        self.denoiser = denoiser
        self._errors: dict[int, tuple[np.ndarray, np.ndarray, int]] = {}
        compiled, table = problem.compiled, table_of(denoiser)
        stages = [Stage(wall.brickwall(), compiled.device) for wall in table.walls]
        self.program = Program(compiled, stages * (len(compiled.segments) // max(len(stages), 1)))
        self.parts = parts_of(table, problem)
        self.measured = [
            PauliSum.total(
                [_constant(operator), *(part.measured for part in parts)], compiled.width
            )
            for operator, parts in zip(problem.operators, self.parts, strict=True)
        ]

    @property
    def method(self) -> str:
        return self.denoiser.method

    @cached_property
    def biases(self) -> list[Bias]:
        return biases_of(self.problem, self.program, self.parts, corrected=self.method != "none")

    @cached_property
    def _bases(self) -> tuple[np.ndarray, np.ndarray]:
        record = table_of(self.denoiser).folded
        if record is None or not varying_count(self.problem):
            return design.own_bases(self.problem.operators)
        bases = np.array([dense_letters(label) for label in record.bases])
        shares = np.array(list(record.bases.values()))
        letters = np.concatenate([o.letters for o in (*self.measured, *self.problem.operators)])
        needed = covers(bases, letters).any(axis=1)
        return bases[needed], shares[needed] / shares[needed].sum()

    @property
    def description(self) -> str:
        if self.method == "folded":
            qubits = max((len(p.measured.support) for row in self.parts for p in row), default=0)
            count = len(self._bases[0])
            return f"folded, {qubits}-qubit window, {count} {'basis' if count == 1 else 'bases'}"
        if self.method == "none":
            return "no mitigation"
        stages = self.program.stages
        depth = stages[0].wall.depth
        return f"sampled, depth {depth}" + (f", {len(stages)} segments" if len(stages) > 1 else "")

    @cached_property
    def gammas(self) -> np.ndarray:
        operators = self.problem.operators
        if self.method == "folded":
            return folded_gammas(self.problem, self.measured, *self._bases)
        gammas = np.ones(len(operators))
        if self.method == "sampled":
            logs, cones = np.log(np.abs(self.program.etas).sum(axis=1)), self.program.cones
            for index, (wanted, found) in enumerate(zip(operators, self.measured, strict=True)):
                each = np.exp(np.minimum((found.letters > 0) @ cones @ logs, 300))
                each *= np.sqrt(spreads(self.problem.compiled.readout.scores, found.letters))
                if len(wanted):
                    gammas[index] = np.linalg.norm(each * found.coefficients) / wanted.norm
        return gammas

    def layout(self, shots: int) -> Experiment:
        """The strata for a run of `shots` shots, not yet drawn."""
        options, compiled = self.problem.options, self.problem.compiled
        scores = compiled.readout.scores
        if self.method == "none":
            scores = np.where(np.arange(4)[:, None] > 0, [1.0, -1.0], np.ones_like(scores))
        blank = Experiment([], [], [], self.program.etas, self.program.cones, scores)
        aligned = compiled.device.timing is not None or compiled.twirled or compiled.device.remote
        blank = replace(blank, noisy=self.problem.noisy, aligned=aligned, twirled=compiled.twirled)
        unit = options.shots_per_draw or (design.device_unit(shots) if blank.aligned else 1)
        if self.method != "sampled":
            layout = design.bare_layout(blank, *self._bases)
        else:
            independent = options.sampling == "independent"
            layout = design.sampled_layout(
                replace(blank, unit=unit), self.problem.operators, shots, independent=independent
            )
        drawn = sum(stratum.pattern is None for stratum in layout.strata)
        takers = max(len(layout.strata) if blank.aligned else drawn, 1) * (1 + blank.twirled)
        return replace(layout, unit=max(min(unit, (shots - 2 * len(layout.strata)) // takers), 1))

    def errors(self, shots: int) -> tuple[np.ndarray, np.ndarray, int]:
        """At `shots`: the standard errors, Hoeffding's scales, and about how many circuits run."""
        if shots not in self._errors:
            self._errors[shots] = self._predicted(shots)
        return self._errors[shots]

    def _predicted(self, shots: int) -> tuple[np.ndarray, np.ndarray, int]:
        layout = self.layout(shots)
        counts = design.allotment(layout, shots)
        circuits = sum(
            1
            if stratum.pattern is not None
            else design.distinct_draws(layout.groups[stratum.group].chances, count // layout.unit)
            for stratum, count in zip(layout.strata, counts.tolist(), strict=True)
        )
        circuits = shots // layout.unit if layout.twirled else circuits
        return *spread_and_range(Weights(layout, self.measured, raw=False), counts), circuits

    def forecast(self, shots: int, tolerance: float) -> Forecast:
        stds, scales, circuits = self.errors(shots)
        return forecast_of(
            self.problem,
            shots,
            stds,
            scales,
            tolerance,
            method=self.method,
            description=self.description,
            circuits=circuits,
            gammas=self.gammas,
            biases=np.array([bias.stated() for bias in self.biases]),
            truncations=np.array([math.hypot(b.truncation, b.escaped()) for b in self.biases]),
        )

    def score(self, shots: int) -> float:
        """The predicted squared error, with the guards for untypical inputs that the fits use."""
        total = 0.0
        stds = self.errors(shots)[0]
        for operator, bias, std in zip(self.problem.operators, self.biases, stds, strict=True):
            if len(operator):
                lift = max(1.0, SIGNAL_FLOOR * (operator.norm / max(bias.signal, 1e-6)) ** 2)
                square = max(bias.typical**2, min(lift * bias.typical**2, bias.distance))
                total += (square + std**2) / operator.norm**2 + SCALE_WEIGHT * bias.scale_error**2
        return total


def _constant(operator: PauliSum) -> PauliSum:
    return replace(operator.select([]), constant=operator.constant)


def parts_of(table: Table, problem: Problem) -> list[list[Part]]:
    """What is measured for each observable: a combination of what the table was fitted for."""
    plain, width = plain_parts(problem), problem.compiled.width
    records = table.folded.observables if table.folded else table.rescaled or []
    rows = [
        [
            Part(PauliSum.from_dict(part.wanted, width), PauliSum.from_dict(part.measured, width))
            for part in record.parts
        ]
        for record in records
    ]
    own = {
        repr(PauliSum.total([part.wanted for part in row], width).to_dict()): row for row in rows
    }
    found = []
    for (label, operator), as_it_is in zip(problem.observables, plain, strict=True):
        parts = own.get(repr(replace(operator, constant=0.0).to_dict())) if len(operator) else []
        if parts is None and not table.folded:
            parts = as_it_is
        if parts is None:
            parts = _combination([part for row in rows for part in row], operator)
        if parts is None:
            fitted = ", ".join(record.label for record in records[:5])
            raise InputError(
                f"The folded denoiser was fitted for other observables ({fitted}"
                f"{', …' if len(records) > 5 else ''}), and '{label}' is no sum of these. Fit "
                "again with it included."
            )
        found.append(parts)
    return found


def _combination(known: Sequence[Part], operator: PauliSum) -> list[Part] | None:
    columns = [part.wanted.to_dict() for part in known]
    wanted = replace(operator, constant=0.0).to_dict()
    labels = sorted({*wanted, *(label for column in columns for label in column)})
    require_memory(48 * len(labels) * len(columns), f"Matching {len(labels):,} Pauli terms")
    matrix = np.array([[column.get(label, 0.0) for column in columns] for label in labels])
    goal = np.array([wanted.get(label, 0.0) for label in labels])
    factors = scipy.linalg.lstsq(matrix, goal)[0] if known else np.zeros(0)
    if np.linalg.norm(matrix @ factors - goal) > 1e-10 * operator.norm:
        return None
    return [
        Part(*(PauliSum(o.letters, factor * o.coefficients, factor * o.constant) for o in part))
        for part, factor in zip(known, factors, strict=True)
        if abs(factor) > 1e-13 * np.abs(factors).max()
    ]
