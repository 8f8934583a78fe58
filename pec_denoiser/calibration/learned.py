"""A finished calibration: its data, the rates that they give, and how well these hold."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from dataclasses import astuple, dataclass, field, fields
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
import scipy.sparse
from pydantic import Field
from scipy.special import chdtrc, ndtr

from pec_denoiser._util.blas import one_blas_thread
from pec_denoiser._util.files import read_json, write_atomically
from pec_denoiser._util.hashing import json_digest
from pec_denoiser._util.records import Floats, StoredAs, from_record, to_record
from pec_denoiser._util.tables import Grid, Page, as_html, counted
from pec_denoiser._util.validation import require_format
from pec_denoiser.aliases import PathLike
from pec_denoiser.calibration.ramsey import Ramsey
from pec_denoiser.calibration.response import Response, response
from pec_denoiser.calibration.sequences import CliffordSequence
from pec_denoiser.calibration.solver import Posterior, fit_rates
from pec_denoiser.circuits.twirls import gates_of, identities
from pec_denoiser.errors import InputError
from pec_denoiser.noise.prior import Prior
from pec_denoiser.noise.rates import RateModel, blocks_at
from pec_denoiser.operators.blocks import expected_errors

FORMAT, VERSION = "pec-denoiser calibration", 1
#: A qubit that keeps less of its value than this after at most one layer says nothing of its noise.
_LEAST_SIGNAL = 0.3
#: A misfit or a drift gives a warning if it is this many standard errors from zero,
_SIGNIFICANT = 3.0
#: and at least this large, as a share of the noise.
_LARGE_MISFIT, _LARGE_DRIFT = 0.05, 0.15


def as_tuples(content: Any) -> Any:
    return tuple(map(as_tuples, content)) if isinstance(content, list | tuple) else content


def _write_prior(prior: Prior) -> list[Any]:
    return [astuple(prior.model), *(array.tolist() for array in prior[1:])]


def _read_prior(content: list[Any]) -> Prior:
    return Prior(RateModel(*as_tuples(content[0])), *map(np.array, content[1:]))


class Check(NamedTuple):
    """For each qubit in each circuit that was kept out of the fit: its value, by model and data."""

    predicted: np.ndarray
    measured: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The noise of a device's qubits, as a run measured it.

    It is `result.calibration`. Pass it as `calibrate=` to spend no shots on another, for any
    circuit with the same layers of gates on the same qubits. Its age then enters the bias.

    Attributes:
        backend: the device's name.
        qubits: the device's qubits that it covers.
        taken: when it was made.
        shots: the shots that it took.
        drift: the relative change of the noise from the start of its run to the end.
        drift_error: the standard error of that.

    Example:
        >>> from pec_denoiser import depolarizing, imperfect, mitigate, trotter_circuit
        >>> device = imperfect(depolarizing(0.01), qubits=2)
        >>> circuit = trotter_circuit(2, 0.5, 1, state="neel")
        >>> first = mitigate(circuit, "Z0", device, shots=8000, confirm=True, directory="first")
        >>> published, learned = first.calibration.gate_errors[0, 1]
        >>> round(published, 6), first.calibration.qubits
        (0.01, (0, 1))
    """

    backend: str
    qubits: tuple[int, ...]
    taken: Annotated[datetime, StoredAs(datetime.isoformat, datetime.fromisoformat)]
    shots: int
    drift: float
    drift_error: float
    prior: Annotated[Prior, StoredAs(_write_prior, _read_prior)]
    sequences: list[CliffordSequence]
    #: For each sequence: the mean of each row, and how many independent shots would be as precise.
    values: list[Floats] = field(default_factory=list)
    effective_shots: Annotated[list[float], Field(alias="worth")] = field(default_factory=list)

    @property
    def age(self) -> timedelta:
        """The time since it was made."""
        return max(datetime.now(UTC) - self.taken, timedelta(0))

    @property
    def gate_errors(self) -> dict[tuple[int, ...], tuple[float, float]]:
        """For each pair with a gate, its published and its learned error in a layer.

        An error is the chance of any Pauli error on the pair, its one-qubit gates included.
        """
        model = self.prior.model
        errors: dict[tuple[int, ...], tuple[float, float]] = {}
        for layer in model.layers[::-1]:
            sites = [s for s in model.running(layer, identities(model.width)) if not s.crosstalk]
            both = (blocks_at(sites, rates) for rates in (self.prior.published, self.rates))
            for published, learned in zip(*both, strict=True):
                if published.qubits in gates_of(layer):
                    pair = tuple(self.qubits[q] for q in published.qubits)
                    errors[pair] = expected_errors([published]), expected_errors([learned])
        return errors

    @property
    def readout_errors(self) -> dict[int, tuple[float, float]]:
        """For each qubit, its published and its learned error of preparation and readout."""
        model = self.prior.model
        both = [
            -np.expm1(-2 * (r[model.preparation] + r[model.readout])) / 2
            for r in (self.prior.published, self.rates)
        ]
        return {q: (float(a), float(b)) for q, a, b in zip(self.qubits, *both, strict=True)}

    @cached_property
    def misfit(self) -> float:
        """By what share the model misjudges the noise of the circuits that were kept out of it.

        What lies within two standard errors is shot noise. Far beyond that, all of it counts.
        """
        excess, error, _ = self._excess
        return math.sqrt(excess - (2 * error) ** 2 / excess) if excess > 2 * error else 0.0

    def save(self, path: PathLike) -> None:
        """Write the calibration as JSON.

        Args:
            path: the file to write.

        Raises:
            InputError: if it cannot be written.

        Example:
            >>> from qiskit import QuantumCircuit
            >>> from pec_denoiser import depolarizing, imperfect, mitigate
            >>> device = imperfect(depolarizing(0.01), qubits=1)
            >>> result = mitigate(QuantumCircuit(1), "Z0", device, shots=400, confirm=True)
            >>> result.calibration.save("noise.json")
        """
        write_atomically(path, json.dumps(self.to_json()) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> Calibration:
        """Read what `save` wrote, or the `noise.json` of a run directory.

        Args:
            path: the file to read.

        Returns:
            The calibration.

        Raises:
            InputError: if the file is no calibration, or is damaged.

        Example:
            >>> from qiskit import QuantumCircuit
            >>> from pec_denoiser import depolarizing, imperfect, mitigate
            >>> device = imperfect(depolarizing(0.01), qubits=1)
            >>> _ = mitigate(QuantumCircuit(1), "Z0", device, shots=400,
            ...              confirm=True, directory="r")
            >>> Calibration.load("r/noise.json").qubits
            (0,)
        """
        content = read_json(path, "calibration")
        foreign = InputError(f"{path} is not a calibration. `Calibration.save` writes one.")
        require_format(content, path, FORMAT, [VERSION], foreign)
        try:
            if content.pop("checksum") != json_digest(content):
                raise ValueError("its checksum does not match")
            return cls.from_json(content)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"The calibration {path} is damaged ({error}). Restore it, or calibrate anew."
            ) from error

    def __repr__(self) -> str:
        return f"<Calibration of {len(self.qubits)} qubits of {self.backend}, {self.age_text} old>"

    def _repr_html_(self) -> str:
        page: Page = [
            f"Calibration of {counted(len(self.qubits), 'qubit')} of {self.backend}, "
            f"from {counted(self.shots, 'shot')}, {self.age_text} old.",
            errors_grid(self),
            f"The model misjudges the noise of its check circuits by {self.misfit:.1%}. During the "
            f"run the noise drifted by {self.drift:+.0%} ± {self.drift_error:.0%}.",
            *(f"Warning: {text}" for text in self.cautions()),
        ]
        return as_html(page)

    # The rest is for the package's own use.

    @property
    def age_text(self) -> str:
        return duration_text(self.age)

    @property
    def rates(self) -> np.ndarray:
        return self._fit[0]

    @property
    def posterior(self) -> Posterior:
        return self._fit[1]

    @cached_property
    def responses(self) -> list[Response | Ramsey]:
        return [response(sequence, self.prior.model) for sequence in self.sequences]

    @cached_property
    def _fit(self) -> tuple[np.ndarray, Posterior]:
        rows = zip(self.sequences, self.responses, self.values, self.effective_shots, strict=True)
        with one_blas_thread():
            return fit_rates(
                self.prior, *zip(*(row for row in rows if not row[0].held_out), strict=True)
            )

    @cached_property
    def check(self) -> Check:
        width, (rates, posterior) = self.prior.model.width, self._fit
        held = [k for k, sequence in enumerate(self.sequences) if sequence.held_out]
        if not held:
            return Check(*np.zeros((3, 0)))
        each = [self.responses[k].predict(rates) for k in held]
        predicted = np.concatenate([values[:width] for values, _ in each])
        slopes = scipy.sparse.vstack([matrix[:width] for _, matrix in each]).T.toarray()
        measured = [self.values[k][:width] for k in held]
        modelled = np.sum(slopes * (posterior.spread @ posterior.whitened(slopes)), axis=0)
        shots = np.repeat([self.effective_shots[k] for k in held], list(map(len, measured)))
        errors = np.sqrt(np.maximum(1 - predicted**2, 1 / shots) / shots + modelled)
        return Check(predicted, np.concatenate(measured), errors)

    @cached_property
    def _excess(self) -> tuple[float, float, float]:
        """The squared relative misfit of the checks' decays beyond their noise, its standard
        error, and the chance that a right model shows as much."""
        (predicted, measured, errors), model = self.check, self.prior.model
        # A relative error m in a decay κ moves the value v by m·κ·v.
        levers = (predicted * np.log(np.abs(predicted) + 1e-300) / errors) ** 2
        if not (total := float(levers @ levers)):
            return 0.0, 0.0, 1.0
        # One error often flips two neighbours, so their values scatter together.
        low, high = np.reshape(model.couplers, (-1, 2)).T.astype(int)
        held = [r for r, s in zip(self.responses, self.sequences, strict=True) if s.held_out]
        variance, ends = 2 * total, np.cumsum([len(r.supports[: model.width]) for r in held])
        for read, weights in zip(held, np.split(levers, ends[:-1]), strict=True):
            if isinstance(read, Ramsey):
                continue
            values = np.exp(-np.maximum(read.decays @ self.rates, 1e-6))
            a, b, both = values[low], values[high], values[model.width :]
            shared = np.minimum((both - a * b) ** 2 / ((1 - a**2) * (1 - b**2)), 1)
            variance += 4 * float(weights[low] * weights[high] @ shared)
        found, expected = float(levers @ ((measured - predicted) / errors) ** 2), levers.sum()
        # The sum is taken for a χ² with its own mean and variance (Satterthwaite's rule).
        freedom = 2 * expected**2 / variance
        chance = float(chdtrc(freedom, freedom * found / expected))
        return float(found - expected) / total, math.sqrt(variance) / total, chance

    def cautions(self) -> Iterator[str]:
        rows = zip(self.sequences, self.values, strict=True)
        shallow = [values for s, values in rows if s.depth <= 1 and s.phase is None]
        signals = np.mean(shallow, axis=0)[: len(self.qubits)]
        if lost := [str(self.qubits[k]) for k in np.flatnonzero(signals < _LEAST_SIGNAL)]:
            yield (
                "Even the shortest calibration circuits give nearly random bits on qubit "
                f"{', '.join(lost)}. Do not use values that involve these. Either the qubits are "
                "broken, or the counts are not in the order of their circuits, or the bits are "
                "reversed."
            )
        if self.misfit > _LARGE_MISFIT and self._excess[2] < ndtr(-_SIGNIFICANT):
            yield (
                "The learned model misjudges the noise of its check circuits by "
                f"{self.misfit:.0%}, so the device has noise of another kind, such as "
                "leakage or memory. The bias counts that much. Other qubits may do better."
            )
        if abs(self.drift) > max(_LARGE_DRIFT, _SIGNIFICANT * self.drift_error):
            # The drift is a slope over the mean, which no noise that stays positive takes beyond 2.
            size = f"by {abs(self.drift):.0%} of its mean" if abs(self.drift) < 1 else "severalfold"
            yield (
                f"The device's noise drifted while it was calibrated: it "
                f"{'rose' if self.drift > 0 else 'fell'} {size}. "
                "Circuits that were shuffled in with the calibration saw the same average, "
                "and the bias counts the rest."
            )

    def to_json(self) -> dict[str, Any]:
        return dict(self._content)

    @cached_property
    def _content(self) -> dict[str, Any]:
        content = {"format": FORMAT, "version": VERSION, **to_record(self)}
        return content | {"checksum": json_digest(content)}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Calibration:
        return from_record(cls, content)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of version 0.2 has the name that the file has."""
        vars(self).update({"effective_shots": state.pop("worth", []), **state})

    def __getstate__(self) -> dict[str, Any]:
        """Without the fit, whose sparse factors cannot be pickled."""
        return {each.name: getattr(self, each.name) for each in fields(self)}


def errors_grid(calibration: Calibration) -> Grid:
    """A row for each gate, and then for each qubit's preparation and readout."""
    named = [(f"gate {a}–{b}", row) for (a, b), row in sorted(calibration.gate_errors.items())]
    named += [(f"readout {qubit}", row) for qubit, row in calibration.readout_errors.items()]
    return Grid(
        ["error", "published", "learned", "ratio"],
        [
            [name, f"{old:.2%}", f"{new:.2%}", f"{new / old:.1f}" if old > 1e-9 else ""]
            for name, (old, new) in named
        ],
    )


def duration_text(duration: timedelta) -> str:
    hours = max(duration / timedelta(hours=1), 0)
    if hours < 1:
        return f"{hours * 60:.0f} min"
    return f"{hours:.1f} h" if hours < 48 else f"{hours / 24:.0f} days"
