"""What all denoisers have in common, and the one that does nothing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from pec_denoiser.aliases import PathLike
from pec_denoiser.denoisers.bias import Bias, biases_of
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.loss import Part
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.denoisers.provenance import Provenance, provenance
from pec_denoiser.denoisers.sampled.brickwall import Brickwall
from pec_denoiser.operators.grouping import Measurements, own_bases
from pec_denoiser.operators.paulis import PauliSum

Method = Literal["sampled", "folded", "none"]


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
    regressed: Denoiser | None = None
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
        from pec_denoiser.denoisers.table import save_table

        save_table(self, path)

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
        from pec_denoiser.denoisers.table import load_table

        return load_table(path)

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
        return Measurements.plain(*own_bases(problem.operators))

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
        from pec_denoiser.denoisers.table import to_table

        return isinstance(other, Denoiser) and to_table(self) == to_table(other)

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


def unmitigated(problem: Problem) -> Denoiser:
    return NoDenoiser(gamma=1.0, **summary(problem))


def summary(
    problem: Problem,
    after: Sequence[Bias] = (),
    history: Sequence[float] = (),
    shots: int | None = None,
) -> dict[str, Any]:
    """What every denoiser that is fitted to observables records. Its ε is restricted to these."""
    before = biases_of(
        problem, DenoisedCircuit(problem.compiled), problem.plain_parts, corrected=False
    )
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
