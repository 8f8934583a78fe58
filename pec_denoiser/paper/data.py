"""The numbers behind the paper's figures, each computed once and kept on disk."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser import __version__
from pec_denoiser._util.cache import remembered
from pec_denoiser.analysis.comparison import QUANTITIES
from pec_denoiser.analysis.transfer import transfer
from pec_denoiser.api import fit
from pec_denoiser.circuits.trotter import trotter_circuit
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import collecting, warn
from pec_denoiser.noise.depolarizing import depolarizing
from pec_denoiser.sweeps.store import PointResult, Store, point_digest


class Case(NamedTuple):
    """A Heisenberg ring with a denoiser fitted on `qubits`. Depth 0 is none, and p = 0 is ideal.

    With `conserved` the fit keeps the ring's conserved quantities, which the paper's does not.
    """

    qubits: int
    time: float
    steps: int
    p: float
    depth: int
    conserved: bool = False

    def circuit(self, width: int | None = None) -> QuantumCircuit:
        return trotter_circuit(width or self.qubits, self.time, self.steps)

    @property
    def noisy(self) -> Case:
        return self._replace(depth=0, conserved=False)

    @property
    def ideal(self) -> Case:
        return self.noisy._replace(p=0.0)


class _Task(NamedTuple):
    """A quantity of a case on `width` qubits, after 1 to `stack` blocks."""

    quantity: str
    case: Case
    width: int
    stack: int
    denoiser: Denoiser | None


def _fit(task: tuple[Case, int | None]) -> PointResult:
    case, starts = task
    options: Any = {"depth": case.depth, "conserved": "auto" if case.conserved else []}
    return PointResult([], fit(case.circuit(), depolarizing(case.p), starts=starts, **options), [])


def _compute(task: _Task) -> PointResult:
    quantity, case, width, stack, denoiser = task
    circuit, backend = case.circuit(width), depolarizing(case.p)
    if denoiser is not None and width != case.qubits:
        with collecting() as messages:
            key = (case, width, denoiser.table().model_dump_json())
            denoiser = remembered(key, partial(transfer, denoiser, circuit, backend))
        # The paper transfers its denoisers at all times, however far correlations have spread.
        warn(text for text in messages if not text.startswith("The correlation front"))
    stacks, name = range(1, stack + 1), quantity.removeprefix("denoiser-")
    more = {"czz": {"stack": stacks}, "otoc": {"stack": stacks, "target": range(width)}}
    options: Any = more.get(name, {}) if name == quantity else {"denoiser_only": True}
    found = QUANTITIES[name](circuit, backend, denoiser=denoiser, **options)
    if name == "spectrum":
        found = np.column_stack([found.real, found.imag])
    return PointResult(
        np.atleast_1d(found.value if name == "epsilon" else found).tolist(), None, []
    )


class FigureData:
    """Denoisers and values under `folder`. Whatever is missing or damaged there is computed.

    Attributes:
        rows: every number handed out since the list was last cleared.
    """

    def __init__(self, folder: Path, starts: int | None) -> None:
        self._store, self._starts = Store(folder), starts
        self.rows: list[dict[str, Any]] = []

    def denoisers(self, cases: Iterable[Case]) -> dict[Case, Denoiser]:
        keys = {case: point_digest([__version__, case, self._starts]) for case in cases}
        tasks = {key: (case, self._starts) for case, key in keys.items()}
        found = self._store.results(tasks, _fit, "Fitting denoisers")
        return {case: cast(Denoiser, found[key].denoiser) for case, key in keys.items()}

    def values(
        self, quantity: str, cases: Sequence[Case], width: int | None = None, stack: int = 1
    ) -> dict[Case, np.ndarray]:
        """`quantity` on `width` qubits. Correlators have a first axis for 1 to `stack` blocks."""
        fitted = self.denoisers(case for case in cases if case.depth)
        keys, tasks = {}, {}
        for case in cases:
            task = _Task(quantity, case, width or case.qubits, stack, fitted.get(case))
            # The whole table counts, so that a new fit does not inherit the old one's value.
            table = task.denoiser and task.denoiser.table().model_dump_json()
            keys[case] = point_digest([__version__, *task._replace(denoiser=None), table])
            tasks[keys[case]] = task
        results = self._store.results(tasks, _compute, f"Computing {quantity}")
        found = {case: np.array(results[key].rows) for case, key in keys.items()}
        for case, values in found.items():
            self.note(quantity, case, values, width)
        return found

    def note(self, quantity: str, case: Case, values: Any, width: int | None = None) -> None:
        """Add to `rows`. `row` and `column` are a value's place in its array, from 0."""
        array = np.asarray(values, float)
        common = {"quantity": quantity, "width": width or case.qubits, **case._asdict()}
        for (row, column), value in np.ndenumerate(array.reshape(len(array), -1)):
            self.rows.append(common | {"row": row, "column": column, "value": float(value)})
