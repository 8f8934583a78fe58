"""The table file: a fitted denoiser as versioned JSON that a person can read."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from qiskit import QuantumCircuit

from pec_denoiser.denoiser.ansatz import ALPHA, ETA, PARAMETERS, ROTATIONS, Ansatz, Brickwall
from pec_denoiser.errors import InputError
from pec_denoiser.files import read_json, write_atomically

FORMAT = "pec-denoiser table"
#: Version 2 adds the key `rescaled`. A table without it is still written as version 1.
VERSIONS = (1, 2)

Method = Literal["sampled", "folded", "none"]
Objective = Literal["frobenius", "observables"]
Angles = tuple[float, float, float]
Terms = dict[Annotated[str, Field(pattern=r"^(I|[XYZ]\d{1,5}( [XYZ]\d{1,5})*)$")], float]


class Record(BaseModel):
    """A part of a stored file: fixed once made, with no unknown key and no NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class ChannelRecord(Record):
    qubits: tuple[int, int]
    eta: tuple[float, float]
    alpha: float
    before: Angles
    after: Angles
    basis: Angles
    flip: Angles
    prepare: Angles

    @model_validator(mode="after")
    def _preserves_trace(self) -> Self:
        if not math.isclose(sum(self.eta), 1, abs_tol=1e-9):
            raise ValueError(f"the two η must add up to 1, but they are {self.eta}")
        return self


class WallRecord(Record):
    """The denoiser that follows one segment of the circuit."""

    entangling: bool
    measuring: bool
    shared: bool
    half_layers: list[list[ChannelRecord]]

    @classmethod
    def of(cls, wall: Brickwall) -> WallRecord:
        channels = (
            ChannelRecord(
                qubits=bond,
                eta=(1 - row[ETA], row[ETA]),
                alpha=row[ALPHA],
                **dict(zip(ROTATIONS, row[2:].reshape(-1, 3).tolist(), strict=True)),
            )
            for bond, row in zip(wall.bonds, wall.parameters, strict=True)
        )
        return cls(
            entangling=wall.ansatz.entangling,
            measuring=wall.ansatz.measuring,
            shared=wall.shared,
            half_layers=[[next(channels) for _ in layer] for layer in wall.layers],
        )

    def brickwall(self) -> Brickwall:
        rows = [
            [channel.eta[1], channel.alpha, *(a for n in ROTATIONS for a in getattr(channel, n))]
            for layer in self.half_layers
            for channel in layer
        ]
        return Brickwall(
            [[channel.qubits for channel in layer] for layer in self.half_layers],
            np.reshape(rows, (-1, PARAMETERS)),
            Ansatz(self.entangling, self.measuring),
            self.shared,
        )


class PartRecord(Record):
    """Terms of an observable that were fitted together, and what is measured in their place."""

    wanted: Terms
    measured: Terms


class FoldedObservable(Record):
    label: str
    parts: list[PartRecord]


class FoldedRecord(Record):
    """The share of the shots for each basis, as a Qiskit label, and the folded observables."""

    bases: dict[Annotated[str, Field(pattern=r"^[XYZ]+$")], Annotated[float, Field(gt=0)]]
    observables: list[FoldedObservable]


class Provenance(Record):
    """What a denoiser was fitted for."""

    backend: str
    calibrated: str | None
    qubits: list[int] = Field(min_length=1)
    layout: list[int] | None
    circuit: list[str] = Field(min_length=1)
    two_qubit_gates: list[int] = Field(min_length=1)
    expected_errors: float
    noise_signature: list[float]
    observables: list[str]
    shots: int | None
    window: int | None

    def layout_for(self, circuit: QuantumCircuit, backend: str) -> list[int] | None:
        """The layout of the fit, if `circuit` can take it on this backend."""
        fits = circuit.layout is None and len(self.layout or ()) == circuit.num_qubits
        return self.layout if fits and self.backend == backend else None


class Table(Record):
    """All that a table file holds. Qubits count those in `fitted_for.qubits` from 0."""

    format: Literal["pec-denoiser table"] = "pec-denoiser table"
    version: Literal[1, 2] = 1
    method: Method
    objective: Objective
    gamma: float
    epsilon_before: float
    epsilon: float
    epsilon_error: float
    discarded_weight: float | None = None
    fitted_for: Provenance
    walls: list[WallRecord] = []
    folded: FoldedRecord | None = None
    rescaled: list[FoldedObservable] | None = None
    history: list[float] = []

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        width, segments = len(self.fitted_for.qubits), len(self.fitted_for.circuit)
        if len(self.walls) != (segments if self.method == "sampled" else 0):
            raise ValueError("a sampled table needs one wall a segment, and any other table none")
        if (self.folded is not None) != (self.method == "folded"):
            raise ValueError("a folded table, and no other, needs the key 'folded'")
        for layer in (layer for wall in self.walls for layer in wall.half_layers):
            used = [qubit for channel in layer for qubit in channel.qubits]
            if len(set(used)) < len(used):
                raise ValueError("a half layer uses a qubit twice")
        if self.folded and any(len(basis) != width for basis in self.folded.bases):
            raise ValueError(f"each basis needs {width} letters")
        if any(not 0 <= qubit < width for qubit in self._qubits()):
            raise ValueError(f"qubits must lie between 0 and {width - 1}")
        return self

    def segments_for(self, pair_gates: int) -> int:
        """How many segments a circuit with so many two-qubit gates has, if it repeats this one."""
        block = sum(self.fitted_for.two_qubit_gates)
        repeats = pair_gates // block if self.walls and block and pair_gates % block == 0 else 1
        return len(self.fitted_for.circuit) * max(repeats, 1)

    def _qubits(self) -> Iterator[int]:
        for wall in self.walls:
            yield from (q for layer in wall.half_layers for item in layer for q in item.qubits)
        for observable in self.folded.observables if self.folded else self.rescaled or ():
            for part in observable.parts:
                yield from map(int, re.findall(r"\d+", " ".join([*part.wanted, *part.measured])))


class Denoiser:
    """A fitted denoiser. It serves any input state of the circuit that it was fitted for.

    Made by `fit` or `Denoiser.load`, and used through `mitigate(..., denoiser=...)`.
    """

    def __init__(self, table: Table) -> None:
        self._table = table

    @property
    def method(self) -> str:
        """One of "sampled", "folded" and "none"."""
        return self._table.method

    @property
    def gamma(self) -> float:
        """The product of all channels' γ; for a folded denoiser, the largest γ of an observable."""
        return self._table.gamma

    @property
    def epsilon(self) -> float:
        """The squared Frobenius distance from the ideal circuit over 4^n, with the denoiser.

        That is the mean squared error of all Paulis. Under the observables objective the mean
        runs over the fitted observables only.
        """
        return self._table.epsilon

    @property
    def epsilon_before(self) -> float:
        """The same distance without the denoiser."""
        return self._table.epsilon_before

    @property
    def epsilon_error(self) -> float:
        """The standard error of `epsilon` where it comes from random probes, else 0."""
        return self._table.epsilon_error

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table file."""
        absent = set() if self._table.rescaled else {"rescaled"}
        text = json.dumps(self._table.model_dump(exclude=absent), indent=1, ensure_ascii=False)
        on_one_line = re.sub(r"\[\n[-+\d.e,\s]*\]", lambda m: json.dumps(json.loads(m[0])), text)
        write_atomically(path, on_one_line + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Denoiser:
        """Read a table file."""
        content = read_json(path, "table")
        if isinstance(content, dict):
            # Names that a person has retyped may differ in letter case.
            content = {key.lower(): value for key, value in content.items()}
            names = content.keys() & {"format", "method", "objective"}
            content |= {key: str(content[key]).lower() for key in names}
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise InputError(f"{path} is not a denoiser table. `pec-denoiser fit` writes one.")
        if content.get("version") not in VERSIONS:
            raise InputError(
                f"The table {path} has format version {content.get('version')!r}, and this release "
                f"reads the numbers 1 and 2. Upgrade pec-denoiser, or restore the file."
            )
        try:
            return cls(Table.model_validate(content))
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"])) or "the top"
            raise InputError(
                f"The table {path} is damaged at {place}: {fault['msg']}. Restore it, or fit anew."
            ) from error

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Denoiser) and self._table == other._table

    def __repr__(self) -> str:
        return (
            f"<Denoiser {self.method}: γ = {self.gamma:.4g}, "
            f"ε {self.epsilon_before:.3g} → {self.epsilon:.3g}>"
        )


def table_of(denoiser: Denoiser) -> Table:
    """The record behind a denoiser, for use inside the package."""
    return denoiser._table
