"""The numbers behind the paper's figures, each computed once and kept on disk."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser import __version__, analysis
from pec_denoiser._util.files import read_json, write_atomically
from pec_denoiser.analysis.transfer import transfer
from pec_denoiser.api import fit
from pec_denoiser.circuits.trotter import trotter_circuit
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import collecting, warn
from pec_denoiser.noise.depolarizing import depolarizing
from pec_denoiser.sweeps.resume import load_or_compute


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


def _fit(task: tuple[Case, int | None]) -> Denoiser:
    case, starts = task
    circuit, backend = case.circuit(), depolarizing(case.p)
    return fit(
        circuit,
        backend,
        depth=case.depth,
        starts=starts,
        conserved="auto" if case.conserved else [],
    )


def _compute(task: _Task) -> np.ndarray:
    quantity, case, width, stack, denoiser = task
    circuit, backend = case.circuit(width), depolarizing(case.p)
    if denoiser is not None and width != case.qubits:
        with collecting() as messages:
            denoiser = transfer(denoiser, circuit, backend)
        # The paper transfers its denoisers at all times, however far correlations have spread.
        warn(text for text in messages if not text.startswith("The correlation front"))
    given: dict[str, Any] = {"circuit": circuit, "backend": backend, "denoiser": denoiser}
    stacks, alone = range(1, stack + 1), quantity.startswith("denoiser-")
    if quantity == "epsilon":
        return np.array([analysis.epsilon(**given).value])
    if quantity == "czz":
        return np.array(analysis.correlator(**given, stack=stacks))
    if quantity == "otoc":
        return np.array(analysis.otoc(**given, stack=stacks, target=range(width)))
    if quantity == "domain-wall":
        return np.array([analysis.domain_wall(**given)])
    if quantity.endswith("entropy"):
        return np.array([analysis.entropy(**given, denoiser_only=alone)])
    values = analysis.spectrum(**given, denoiser_only=alone)
    return np.column_stack([values.real, values.imag])


class FigureData:
    """Denoisers and values under `folder`. Whatever is missing or damaged there is computed.

    Attributes:
        rows: every number handed out since the list was last cleared.
    """

    def __init__(self, folder: Path, starts: int | None) -> None:
        self._folder = folder / f"{__version__}-starts-{starts or 'default'}"
        self._starts = starts
        self.rows: list[dict[str, Any]] = []

    def _path(self, kind: str, *key: Any) -> Path:
        return self._folder / kind / ("_".join(f"{number:.12g}" for number in key) + ".json")

    def denoisers(self, cases: Iterable[Case]) -> dict[Case, Denoiser]:
        return load_or_compute(
            {case: (case, self._starts) for case in cases},
            _fit,
            lambda case: Denoiser.load(self._path("tables", *case)),
            lambda case, denoiser: denoiser.save(self._path("tables", *case)),
            "Fitting denoisers",
        )

    def values(
        self, quantity: str, cases: Sequence[Case], width: int | None = None, stack: int = 1
    ) -> dict[Case, np.ndarray]:
        """`quantity` on `width` qubits. Correlators have a first axis for 1 to `stack` blocks."""
        fitted = self.denoisers(case for case in cases if case.depth)
        tasks = {c: _Task(quantity, c, width or c.qubits, stack, fitted.get(c)) for c in cases}
        paths = {c: self._path(quantity, *c, width or c.qubits, stack) for c in cases}
        # A value is kept with its denoiser's γ, so that a new fit does not inherit the old value.
        gammas = {case: fitted[case].gamma if case.depth else 1.0 for case in cases}

        def load(case: Case) -> np.ndarray:
            saved = read_json(paths[case], "cached value")
            if saved["gamma"] != gammas[case]:
                raise ValueError("The value is that of another denoiser.")
            return np.array(saved["values"], float)

        def save(case: Case, values: np.ndarray) -> None:
            saved = {"gamma": gammas[case], "values": values.tolist()}
            write_atomically(paths[case], json.dumps(saved) + "\n")

        found = load_or_compute(tasks, _compute, load, save, f"Computing {quantity}")
        for case in tasks:
            self.note(quantity, case, found[case], width)
        return found

    def note(self, quantity: str, case: Case, values: Any, width: int | None = None) -> None:
        """Add to `rows`. `row` and `column` are a value's place in its array, from 0."""
        array = np.asarray(values, float)
        common = {"quantity": quantity, "width": width or case.qubits, **case._asdict()}
        for (row, column), value in np.ndenumerate(array.reshape(len(array), -1)):
            self.rows.append(common | {"row": row, "column": column, "value": float(value)})
