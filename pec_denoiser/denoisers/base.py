"""The denoiser and its kinds: none, sampled and folded. `sampled/` and `folded/` fit them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar, Literal

import numpy as np
import scipy.linalg

from pec_denoiser._util.memory import require_memory
from pec_denoiser.aliases import PathLike
from pec_denoiser.denoisers.bias import Bias, biases_under
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.loss import Part
from pec_denoiser.denoisers.model import CircuitModel
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.denoisers.provenance import Provenance, provenance
from pec_denoiser.denoisers.table import (
    FoldedRecord,
    Method,
    ObservableRecord,
    RegressedRecord,
    Table,
    WallRecord,
    read_table,
)
from pec_denoiser.denoisers.variance import gammas_in, overheads
from pec_denoiser.denoisers.walls.brickwall import ETA, Brickwall
from pec_denoiser.errors import InputError
from pec_denoiser.noise.readout import spreads
from pec_denoiser.operators.grouping import Measurements, covers, term_bases
from pec_denoiser.operators.paulis import PauliSum

#: The attributes of every denoiser that its table holds as they stand.
_SUMMARY = (
    *("objective", "gamma", "fitted_for", "history"),
    *("epsilon_before", "epsilon", "epsilon_error", "discarded_weight"),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Denoiser:
    """A fitted denoiser. It serves any input state of the circuit that it was fitted for.

    Made by `fit` or `Denoiser.load`, and used through `mitigate(..., denoiser=...)`.

    Attributes:
        method: "sampled", "folded" or "none".
        gamma: the product of all channels' γ; where fitted operators are measured in place of the
            observables, the largest γ of an observable.
        epsilon: the squared Frobenius distance from the ideal circuit over 4^n, with the denoiser.
            That is the mean squared error of all Paulis. Under the observables objective the mean
            runs over the fitted observables only.
        epsilon_before: the same distance without the denoiser.
        epsilon_error: the standard error of `epsilon` where it comes from random probes, else 0.

    Example:
        >>> from pec_denoiser import depolarizing, fit, mitigate, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
        >>> noise = depolarizing(0.05)
        >>> denoiser = fit(circuit, "Z0", noise)
        >>> result = mitigate(circuit, "Z0", noise, denoiser=denoiser, shots=10**6, seed=1)
        >>> print(f"γ = {denoiser.gamma:.1f}, ⟨Z0⟩ = {result.values[0]:.2f}")
        γ = 1.2, ⟨Z0⟩ = 0.36
    """

    method: ClassVar[Method]
    gamma: float
    epsilon: float
    epsilon_before: float
    epsilon_error: float = 0.0

    # The rest, but for `save` and `load`, is what the planner asks of each kind of denoiser.
    corrects_readout: ClassVar[bool] = True
    objective: Literal["frobenius", "observables"] = "observables"
    fitted_for: Provenance
    #: The channels that follow each segment of the circuit, if any.
    walls: list[Brickwall] = field(default_factory=list)
    #: Each observable that is not measured as it is, by its label.
    fitted: list[tuple[str, list[Part]]] = field(default_factory=list)
    #: What runs in place of `walls` and `fitted` for the very observables of the fit.
    regressed: RegressedDenoiser | None = None
    history: list[float] = field(default_factory=list)
    discarded_weight: float | None = None

    def save(self, path: PathLike) -> None:
        """Write the denoiser as a table file, which is JSON.

        Args:
            path: the file to write.

        Raises:
            InputError: if it cannot be written.

        Example:
            >>> from pec_denoiser import Denoiser, depolarizing, fit, trotter_circuit
            >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
            >>> fit(circuit, "Z0", depolarizing(0.05)).save("table.json")
            >>> Denoiser.load("table.json").method
            'folded'
        """
        self.table().write(path)

    @classmethod
    def load(cls, path: PathLike) -> Denoiser:
        """Read a table file.

        Args:
            path: a file from `save` or from `pec-denoiser fit`.

        Returns:
            The denoiser, to pass as `mitigate(..., denoiser=...)`.

        Raises:
            InputError: if the file is missing, damaged or from a later release.

        Example:
            >>> from pec_denoiser import Denoiser, depolarizing, fit, trotter_circuit
            >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
            >>> fit(circuit, "Z0", depolarizing(0.05)).save("table.json")
            >>> print(f"{Denoiser.load('table.json').gamma:.1f}")
            1.2
        """
        table = read_table(path)
        width, content = len(table.fitted_for.qubits), {n: getattr(table, n) for n in _SUMMARY}
        if found := table.folded:
            fitted = [observable.fitted(width) for observable in found.observables]
            return FoldedDenoiser(fitted=fitted, measurements=found.measurements(), **content)
        if after := table.regressed:
            content["regressed"] = RegressedDenoiser(
                walls=[after.wall.brickwall()],
                fitted=[observable.fitted(width) for observable in after.observables],
                measurements=after.measurements(),
                **content,
            )
        return (SampledDenoiser if table.walls else NoDenoiser)(
            walls=[wall.brickwall() for wall in table.walls],
            fitted=[observable.fitted(width) for observable in table.rescaled or ()],
            **content,
        )

    def table(self) -> Table:
        """The denoiser in the form that is stored: the lowest version that can hold it."""
        content: dict[str, Any] = {name: getattr(self, name) for name in _SUMMARY}
        fitted = [ObservableRecord.of(*each) for each in self.fitted]
        if isinstance(self, FoldedDenoiser):
            amplified = any(p.amplified is not None for o in fitted for p in o.parts)
            content["folded"] = FoldedRecord.of(self.measurements, fitted)
            content["version"] = 3 if amplified else 1
        elif fitted:
            content |= {"rescaled": fitted, "version": 2}
        if after := self.regressed:
            fitted = [ObservableRecord.of(*each) for each in after.fitted]
            content["regressed"] = RegressedRecord.of(after.walls[0], after.measurements, fitted)
            content["version"] = 4
        if self.fitted_for.fewest_gates:
            content["version"] = 5
        return Table(method=self.method, walls=list(map(WallRecord.of, self.walls)), **content)

    @property
    def gains(self) -> list[float]:
        """The amplifications of the noise that it runs, from 1 up."""
        return [1.0]

    def serving(self, operators: Sequence[PauliSum], *, plain: bool) -> Denoiser:
        """What runs for these operators: the regression if it knows them all, unless `plain`."""
        if self.regressed is None:
            return self
        known = [bool(self.regressed.fitted_parts(o)) for o in operators if len(o)]
        if known and all(known) and not plain:
            return self.regressed
        return replace(self, regressed=None)

    def serves(self, problem: Problem) -> bool:
        """Whether it knows what to measure for each of a problem's observables."""
        return True

    def parts(self, problem: Problem) -> list[list[Part]]:
        """What is measured for each observable."""
        return [
            (self.fitted_parts(operator) or self._unfitted(problem, k)) if len(operator) else []
            for k, operator in enumerate(problem.operators)
        ]

    def fitted_parts(self, operator: PauliSum) -> list[Part]:
        """The parts that were fitted for exactly these terms, if any were."""
        return self._by_terms.get(operator.key, [])

    @cached_property
    def _by_terms(self) -> dict[bytes, list[Part]]:
        rows = (parts for _, parts in self.fitted if parts)
        return {
            PauliSum.total([p.wanted for p in row], row[0].wanted.width).key: row for row in rows
        }

    def _unfitted(self, problem: Problem, index: int) -> list[Part]:
        return problem.plain_parts[index]

    def measured_in(self, problem: Problem, measured: Sequence[Sequence[PauliSum]]) -> Measurements:
        """Where to take the shots. `measured` has each observable's operator at each gain."""
        return Measurements.plain(*term_bases(problem.operators))

    def gammas(
        self, circuit: DenoisedCircuit, problem: Problem, measured: Sequence[Sequence[PauliSum]]
    ) -> np.ndarray:
        """The factor by which each observable's standard error rises at equal shots."""
        return np.ones(len(measured))

    def description(self, segments: int, parts: Sequence[Part], measurements: Measurements) -> str:
        """The method with its size, in words."""
        raise NotImplementedError

    def segments_for(self, pair_gates: int) -> int:
        """How many segments a circuit with so many two-qubit gates has, if it repeats this one."""
        block = sum(self.fitted_for.two_qubit_gates)
        repeats = pair_gates // block if self.walls and block and pair_gates % block == 0 else 1
        return len(self.fitted_for.circuit) * max(repeats, 1)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Denoiser) and self.table() == other.table()

    def __repr__(self) -> str:
        return (
            f"<Denoiser {self.method}: γ = {self.gamma:.4g}, "
            f"ε {self.epsilon_before:.3g} → {self.epsilon:.3g}>"
        )


class NoDenoiser(Denoiser):
    """The bits at face value."""

    method = "none"
    corrects_readout = False

    def description(self, segments: int, parts: Sequence[Part], measurements: Measurements) -> str:
        return "no mitigation"


class SampledDenoiser(Denoiser):
    """A brickwall after each segment. Each shot runs one branch of every channel."""

    method = "sampled"

    def gammas(
        self, circuit: DenoisedCircuit, problem: Problem, measured: Sequence[Sequence[PauliSum]]
    ) -> np.ndarray:
        """A term pays for the channels in its light cone only."""
        gammas, scores = np.ones(len(measured)), problem.compiled.readout.scores
        for index, (wanted, (found,)) in enumerate(zip(problem.operators, measured, strict=True)):
            each = overheads(circuit, found.letters) * spreads(scores, found.letters)
            if len(wanted):
                gammas[index] = np.sqrt(found.coefficients**2 @ each) / wanted.norm
        return gammas

    def description(self, segments: int, parts: Sequence[Part], measurements: Measurements) -> str:
        return f"sampled, depth {self.walls[0].depth}" + f", {segments} segments" * (segments > 1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FoldedDenoiser(Denoiser):
    """D†O in place of each observable O, with the bases to measure it in."""

    method = "folded"
    measurements: Measurements

    @property
    def gains(self) -> list[float]:
        return self.measurements.levels

    def serves(self, problem: Problem) -> bool:
        known = [part for _, parts in self.fitted for part in parts]
        return all(
            self.fitted_parts(o) or _combination(known, o) for o in problem.operators if len(o)
        )

    def _unfitted(self, problem: Problem, index: int) -> list[Part]:
        """An observable that was not fitted may be a combination of parts that were."""
        label, operator = problem.observables[index]
        found = _combination([part for _, parts in self.fitted for part in parts], operator)
        if found is None:
            names = ", ".join(name for name, _ in self.fitted[:5])
            raise InputError(
                f"The folded denoiser was fitted for other observables ({names}"
                f"{', …' if len(self.fitted) > 5 else ''}), and '{label}' is no sum of these. Fit "
                "again with it included."
            )
        return found

    def measured_in(self, problem: Problem, measured: Sequence[Sequence[PauliSum]]) -> Measurements:
        if not problem.varying:
            return super().measured_in(problem, measured)
        return _needed(self.measurements, [*chain(*measured), *problem.operators])

    def gammas(
        self, circuit: DenoisedCircuit, problem: Problem, measured: Sequence[Sequence[PauliSum]]
    ) -> np.ndarray:
        bases, scores = self.measured_in(problem, measured), problem.compiled.readout.scores
        return gammas_in(bases, scores, problem.operators, measured)

    def description(self, segments: int, parts: Sequence[Part], measurements: Measurements) -> str:
        qubits = max((len(part.measured.support) for part in parts), default=0)
        count, gains = len(np.unique(measurements.bases, axis=0)), measurements.levels
        text = f"folded, {qubits}-qubit window, {count} {'basis' if count == 1 else 'bases'}"
        return text + f", gains {', '.join(f'{gain:g}' for gain in gains)}" * (len(gains) > 1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressedDenoiser(Denoiser):
    """One wall, the operators that are measured after it, and the bases to measure them in."""

    method = "sampled"
    measurements: Measurements

    def serves(self, problem: Problem) -> bool:
        return all(self.fitted_parts(o) for o in problem.operators if len(o))

    def measured_in(self, problem: Problem, measured: Sequence[Sequence[PauliSum]]) -> Measurements:
        return _needed(self.measurements, list(chain(*measured)))

    def gammas(
        self, circuit: DenoisedCircuit, problem: Problem, measured: Sequence[Sequence[PauliSum]]
    ) -> np.ndarray:
        bases, scores = self.measured_in(problem, measured), problem.compiled.readout.scores
        return gammas_in(bases, scores, problem.operators, measured, circuit)

    def description(self, segments: int, parts: Sequence[Part], measurements: Measurements) -> str:
        (wall,), count = self.walls, len(measurements.bases)
        branches = "" if wall.parameters[:, ETA].any() else ", unitary branches only"
        bases = "basis" if count == 1 else "bases"
        return f"sampled, depth {wall.depth}{branches}, fitted operators in {count} {bases}"


def _needed(measurements: Measurements, operators: Sequence[PauliSum]) -> Measurements:
    """The bases that measure a term of these operators, with all the shots shared among them."""
    bases, shares, gains = measurements
    needed = covers(bases, np.concatenate([o.letters for o in operators])).any(axis=1)
    return Measurements(bases[needed], shares[needed] / shares[needed].sum(), gains[needed])


def _combination(known: Sequence[Part], operator: PauliSum) -> list[Part] | None:
    """Multiples of the `known` parts that add up to `operator`, if there are any."""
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
        part.scaled(factor)
        for part, factor in zip(known, factors, strict=True)
        if abs(factor) > 1e-13 * np.abs(factors).max()
    ]


def unmitigated(problem: Problem) -> Denoiser:
    return NoDenoiser(gamma=1.0, **summary(problem))


def summary(
    problem: Problem,
    after: Sequence[Bias] = (),
    history: Sequence[float] = (),
    shots: int | None = None,
) -> dict[str, Any]:
    """What every denoiser that is fitted to observables records. Its ε is restricted to these."""
    before = biases_under(CircuitModel.of(problem, corrected=False), problem.plain_parts)
    norms = np.array([operator.norm**2 for operator in problem.operators])

    def mean(biases: Sequence[Bias]) -> float:
        distances = np.array([bias.distance for bias in biases])
        return float(np.mean(distances[norms > 0] / norms[norms > 0])) if norms.any() else 0.0

    facts = provenance(
        problem.compiled, observables=problem.labels, shots=shots, window=problem.window
    )
    return {
        "epsilon_before": mean(before),
        "epsilon": mean(after or before),
        "fitted_for": facts,
        "history": thinned(history),
    }


def thinned(history: Sequence[float]) -> list[float]:
    """At most 200 points of a fit's progress, which is all that a plot of it needs."""
    return [float(f"{value:.6g}") for value in history[:: max(1, math.ceil(len(history) / 200))]]
