"""The numbers behind the paper's figures, each computed once and kept on disk."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser import __version__, analysis
from pec_denoiser._util.files import read_text, write_atomically
from pec_denoiser._util.tasks import run_tasks
from pec_denoiser.analysis.transfer import transfer
from pec_denoiser.api import fit
from pec_denoiser.circuits.trotter import trotter_circuit
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import InputError, MitigationWarning
from pec_denoiser.noise.depolarizing import depolarizing


class Case(NamedTuple):
    """A Heisenberg ring with a denoiser fitted on `qubits`. Depth 0 is none, and p = 0 is ideal."""

    qubits: int
    time: float
    steps: int
    p: float
    depth: int

    def circuit(self, width: int | None = None) -> QuantumCircuit:
        return trotter_circuit(width or self.qubits, self.time, self.steps)

    @property
    def noisy(self) -> Case:
        return self._replace(depth=0)

    @property
    def ideal(self) -> Case:
        return self._replace(p=0.0, depth=0)


class _Request(NamedTuple):
    quantity: str
    case: Case
    width: int
    stack: int
    denoiser: Denoiser | None


def _fit(task: tuple[Case, int | None]) -> Denoiser:
    case, starts = task
    return fit(case.circuit(), depolarizing(case.p), depth=case.depth, starts=starts)


def _compute(request: _Request) -> list[Any]:
    quantity, case, width, stack, denoiser = request
    circuit, backend = case.circuit(width), depolarizing(case.p)
    if denoiser is not None and width != case.qubits:
        denoiser = transfer(denoiser, circuit, backend)
    given: dict[str, Any] = {"circuit": circuit, "backend": backend, "denoiser": denoiser}
    stacks, alone = range(1, stack + 1), quantity.startswith("denoiser-")
    if quantity == "epsilon":
        return [analysis.epsilon(**given).value]
    if quantity == "czz":
        return analysis.correlator(**given, stack=stacks).tolist()
    if quantity == "otoc":
        return analysis.otoc(**given, stack=stacks, target=range(width)).tolist()
    if quantity == "domain-wall":
        return [analysis.domain_wall(**given)]
    if quantity.endswith("entropy"):
        return [analysis.entropy(**given, denoiser_only=alone)]
    values = analysis.spectrum(**given, denoiser_only=alone)
    return np.column_stack([values.real, values.imag]).tolist()


class Data:
    """Tables and values under `folder`. Whatever is missing or damaged there is computed.

    Attributes:
        rows: every number handed out since the list was last cleared.
    """

    def __init__(self, folder: Path, starts: int | None) -> None:
        self._folder = folder / f"{__version__}-starts-{starts or 'default'}"
        self._starts = starts
        self.rows: list[dict[str, Any]] = []

    def _path(self, kind: str, *key: Any) -> Path:
        return self._folder / kind / ("_".join(f"{number:.12g}" for number in key) + ".json")

    def tables(self, cases: Iterable[Case]) -> dict[Case, Denoiser]:
        found, missing = {}, []
        for case in dict.fromkeys(cases):
            try:
                found[case] = Denoiser.load(self._path("tables", *case))
            except InputError:
                missing.append(case)
        tasks = [(case, self._starts) for case in missing]
        for denoiser, case in zip(run_tasks(_fit, tasks, "Fitting tables"), missing, strict=True):
            denoiser.save(self._path("tables", *case))
            found[case] = denoiser
        return found

    def values(
        self, quantity: str, cases: Sequence[Case], width: int | None = None, stack: int = 1
    ) -> dict[Case, np.ndarray]:
        """`quantity` on `width` qubits. Correlators have a first axis for 1 to `stack` blocks."""
        tables = self.tables(case for case in cases if case.depth)
        found, missing = {}, []
        paths = {c: self._path(quantity, *c, width or c.qubits, stack) for c in cases}
        # A value belongs to one table: a table that was fitted anew does not inherit it.
        marks = {case: tables[case].gamma if case.depth else 1.0 for case in paths}
        for case, path in paths.items():
            try:
                record = json.loads(read_text(path, "cached value"))
                if record["gamma"] == marks[case]:
                    found[case] = np.array(record["values"], float)
            except (ValueError, LookupError, TypeError):
                pass
            if case not in found:
                missing.append(
                    _Request(quantity, case, width or case.qubits, stack, tables.get(case))
                )
        with warnings.catch_warnings():
            # The paper moves its tables at all times, however far the correlations have spread.
            warnings.filterwarnings("ignore", "The correlation front", MitigationWarning)
            computed = run_tasks(_compute, missing, f"Computing {quantity}")
            for values, request in zip(computed, missing, strict=True):
                record = {"gamma": marks[request.case], "values": values}
                write_atomically(paths[request.case], json.dumps(record) + "\n")
                found[request.case] = np.array(values)
        for case in paths:
            self.note(quantity, case, found[case], width)
        return found

    def note(self, quantity: str, case: Case, values: Any, width: int | None = None) -> None:
        """Add to `rows`. `row` and `column` are a value's place in its array, from 0."""
        array = np.asarray(values, float)
        common = {"quantity": quantity, "width": width or case.qubits, **case._asdict()}
        for (row, column), value in np.ndenumerate(array.reshape(len(array), -1)):
            self.rows.append(common | {"row": row, "column": column, "value": float(value)})
