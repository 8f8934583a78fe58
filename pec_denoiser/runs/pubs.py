"""Between Qiskit's PUBs and our results."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from qiskit import QuantumCircuit
from qiskit.primitives import DataBin, PrimitiveResult, PubResult

from pec_denoiser._util.memory import require_memory
from pec_denoiser.correlations import Correlations
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.operators.observables import Observable
from pec_denoiser.result import Result

#: The fields of a `Result` that have an entry for each observable.
_ARRAYS = ("values", "stds", "biases", "gammas", "raw_values", "raw_stds")
#: The covariance of so many values takes 8 MB. A larger one is computed only if it is asked for.
_MOST_AT_ONCE = 1024


class CheckedPub(NamedTuple):
    """A checked PUB, safe from whatever its caller does to the circuit or the values afterwards.

    Attributes:
        values: a row for each set of parameter values.
        rows: for each entry of the PUB's shape, its row of `values`.
        columns: the same for its place among `observables`.
    """

    circuit: QuantumCircuit
    values: np.ndarray
    observables: list[Observable]
    rows: np.ndarray
    columns: np.ndarray
    options: dict[str, Any]

    def bound(self, row: int) -> tuple[QuantumCircuit, list[Observable]]:
        """The circuit at one set of values, and the observables that are wanted there."""
        wanted = np.unique(self.columns[self.rows == row])
        return self.circuit.assign_parameters(self.values[row]), [
            self.observables[k] for k in wanted
        ]


class Part(NamedTuple):
    """One circuit's part of the result of a run: its values are at `places`."""

    result: Result
    places: np.ndarray
    method: str
    shots: int
    warnings: tuple[str, ...]


def parts_of(result: Result, estimation: Estimation) -> list[Part]:
    """The first circuit has all shots that are not another's."""
    circuits = np.array([reading.circuit for reading in estimation.readings])
    later = [estimation.experiment.shots_of(k) for k in range(1, len(estimation.methods))]
    return [
        Part(result, np.flatnonzero(circuits == k), estimation.methods[k], shots, result.warnings)
        for k, shots in enumerate([result.shots - sum(later), *later])
    ]


class _Source(NamedTuple):
    """The `entries` of a flattened array are the values at `places` in a result."""

    result: Result
    entries: np.ndarray
    places: np.ndarray


class Covariance:
    """The covariance of many values. `numpy.asarray` computes it."""

    def __init__(self, sources: Sequence[_Source]) -> None:
        self._sources = sources
        self.shape = (sum(len(source.entries) for source in sources),) * 2

    def __repr__(self) -> str:
        return f"<Covariance of {self.shape[0]:,} values: numpy.asarray computes it>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        size = self.shape[0]
        require_memory(32 * size**2, f"The covariance of {size:,} values", "Ask for fewer at once")
        runs, found = defaultdict(list), np.zeros(self.shape, dtype)
        for source in self._sources:
            runs[source.result].append(source)
        for result, sources in runs.items():
            entries = np.concatenate([source.entries for source in sources])
            places = np.concatenate([source.places for source in sources])
            distinct, where = np.unique(places, return_inverse=True)
            correlations = result.correlations or Correlations.none(result.values.size)
            block = correlations.covariance(result.stds, distinct)
            found[np.ix_(entries, entries)] = block[np.ix_(where, where)]
        return found

    def if_small(self) -> np.ndarray | Covariance:
        return np.asarray(self) if self.shape[0] <= _MOST_AT_ONCE else self


def primitive_result(
    pubs: Sequence[CheckedPub], parts: Sequence[dict[int, Part]]
) -> PrimitiveResult[PubResult]:
    """`parts` has, for each PUB, that of each of its sets of parameter values."""
    results, everything, offset = [], [], 0
    for pub, sets in zip(pubs, parts, strict=True):
        sources = []
        for row, part in sets.items():
            entries = np.flatnonzero(pub.rows == row)
            where = np.unique(pub.columns.flat[entries], return_inverse=True)[1]
            sources.append(_Source(part.result, entries, part.places[where]))
        results.append(_pub_result(pub, list(sets.values()), sources))
        everything += [source._replace(entries=source.entries + offset) for source in sources]
        offset += pub.rows.size
    return PrimitiveResult(results, {"version": 2, "covariance": Covariance(everything).if_small()})


def _pub_result(pub: CheckedPub, parts: Sequence[Part], sources: Sequence[_Source]) -> PubResult:
    arrays = {name: np.empty(pub.rows.shape) for name in _ARRAYS}
    methods = np.empty(pub.rows.shape, object)
    for part, (result, entries, places) in zip(parts, sources, strict=True):
        methods.flat[entries] = part.method
        for name, array in arrays.items():
            array.flat[entries] = getattr(result, name)[places]
    data = DataBin(evs=arrays.pop("values"), stds=arrays.pop("stds"), shape=pub.rows.shape)
    metadata = {
        "target_precision": pub.options.get("precision"),
        "shots": sum(part.shots for part in parts),
        **arrays,
        "covariance": Covariance(sources).if_small(),
        "methods": methods.astype(str),
        "warnings": list(dict.fromkeys(text for part in parts for text in part.warnings)),
        "circuit_metadata": pub.circuit.metadata,
    }
    return PubResult(data, metadata)
