"""The table file: a fitted denoiser as versioned JSON that a person can read."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from pec_denoiser._util.files import read_json, write_atomically
from pec_denoiser._util.validation import Frozen, require_format, validated
from pec_denoiser.aliases import PathLike
from pec_denoiser.denoisers.loss import Part
from pec_denoiser.denoisers.provenance import Provenance
from pec_denoiser.denoisers.walls.brickwall import (
    ALPHA,
    ETA,
    PARAMETERS,
    ROTATIONS,
    Ansatz,
    Brickwall,
)
from pec_denoiser.errors import InputError
from pec_denoiser.operators.grouping import Measurements
from pec_denoiser.operators.paulis import PauliSum, dense_label, dense_letters

FORMAT = "pec-denoiser table"
#: The version that added each key. A table has the lowest version that it needs.
_ADDED = {"rescaled": 2, "amplified": 3, "regressed": 4, "fewest_gates": 5}
VERSIONS = (1, *_ADDED.values())

Method = Literal["sampled", "folded", "none"]
Angles = tuple[float, float, float]
Terms = dict[Annotated[str, Field(pattern=r"^(I|[XYZ]\d{1,5}( [XYZ]\d{1,5})*)$")], float]

Shares = dict[Annotated[str, Field(pattern=r"^[XYZ]+$")], Annotated[float, Field(gt=0)]]


class ChannelRecord(Frozen):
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


class WallRecord(Frozen):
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


class PartRecord(Frozen):
    """Terms of an observable that were fitted together, and what is measured in their place."""

    wanted: Terms
    measured: Terms
    amplified: list[Terms] | None = None


class ObservableRecord(Frozen):
    label: str
    parts: list[PartRecord]

    @classmethod
    def of(cls, label: str, parts: Iterable[Part]) -> ObservableRecord:
        records = [
            PartRecord(
                wanted=wanted.to_dict(),
                measured=measured.to_dict(),
                amplified=None if later is None else [each.to_dict() for each in later],
            )
            for wanted, measured, later in parts
        ]
        return cls(label=label, parts=records)

    def fitted(self, width: int) -> tuple[str, list[Part]]:
        def operator(terms: Terms) -> PauliSum:
            return PauliSum.from_dict(terms, width)

        return self.label, [
            Part(
                operator(part.wanted),
                operator(part.measured),
                None if part.amplified is None else tuple(map(operator, part.amplified)),
            )
            for part in self.parts
        ]


def _shares(measurements: Measurements, gain: float) -> Shares:
    rows = zip(*measurements, strict=True)
    return {dense_label(basis): float(share) for basis, share, at in rows if at == gain}


def _measurements(levels: Iterable[tuple[float, Shares]]) -> Measurements:
    rows = [(dense_letters(b), shares[b], gain) for gain, shares in levels for b in shares]
    if not rows:
        return Measurements.plain(np.zeros((0, 0)), np.zeros(0))
    return Measurements(*map(np.array, zip(*rows, strict=True)))


class FoldedRecord(Frozen):
    """The share of the shots for each basis, as a Qiskit label, and the folded observables."""

    bases: Shares
    observables: list[ObservableRecord]
    amplified: list[tuple[Annotated[float, Field(gt=1)], Shares]] | None = None

    @classmethod
    def of(cls, measurements: Measurements, observables: list[ObservableRecord]) -> FoldedRecord:
        later = [(gain, _shares(measurements, gain)) for gain in measurements.levels[1:]]
        return cls(bases=_shares(measurements, 1), observables=observables, amplified=later or None)

    def measurements(self) -> Measurements:
        return _measurements([(1.0, self.bases), *(self.amplified or ())])


class RegressedRecord(Frozen):
    """The wall that runs for a sampled table's own observables, and what is measured after it."""

    wall: WallRecord
    bases: Annotated[Shares, Field(min_length=1)]
    observables: list[ObservableRecord]

    @classmethod
    def of(
        cls, wall: Brickwall, measurements: Measurements, observables: list[ObservableRecord]
    ) -> RegressedRecord:
        return cls(
            wall=WallRecord.of(wall), bases=_shares(measurements, 1), observables=observables
        )

    def measurements(self) -> Measurements:
        return _measurements([(1.0, self.bases)])


class Table(Frozen):
    """All that a table file holds. Qubits count those in `fitted_for.qubits` from 0."""

    format: Literal["pec-denoiser table"] = "pec-denoiser table"
    version: Literal[1, 2, 3, 4, 5] = 1
    method: Method
    objective: Literal["frobenius", "observables"]
    gamma: float
    epsilon_before: float
    epsilon: float
    epsilon_error: float
    discarded_weight: float | None = None
    fitted_for: Provenance
    walls: list[WallRecord] = Field(default=[])
    folded: FoldedRecord | None = None
    rescaled: list[ObservableRecord] | None = None
    regressed: RegressedRecord | None = None
    history: list[float] = Field(default=[])

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        width, segments = len(self.fitted_for.qubits), len(self.fitted_for.circuit)
        if len(self.walls) != (segments if self.method == "sampled" else 0):
            raise ValueError("a sampled table needs one wall a segment, and any other table none")
        if (self.folded is not None) != (self.method == "folded"):
            raise ValueError("a folded table, and no other, needs the key 'folded'")
        if self.regressed:
            if len(self.walls) != 1:
                raise ValueError("only a sampled table of one segment may have the key 'regressed'")
            if any(len(basis) != width for basis in self.regressed.bases):
                raise ValueError(f"each basis needs {width} letters")
        for layer in (layer for wall in self._walls() for layer in wall.half_layers):
            used = [qubit for channel in layer for qubit in channel.qubits]
            if len(set(used)) < len(used):
                raise ValueError("a half layer uses a qubit twice")
        if self.folded:
            later = self.folded.amplified or []
            if any(
                len(basis) != width for basis in chain(self.folded.bases, *(s for _, s in later))
            ):
                raise ValueError(f"each basis needs {width} letters")
            parts = (part for observable in self.folded.observables for part in observable.parts)
            if any(
                part.amplified is not None and len(part.amplified) != len(later) for part in parts
            ):
                raise ValueError("a part needs one amplified operator for each gain above 1")
        if any(not 0 <= qubit < width for qubit in self._qubits()):
            raise ValueError(f"qubits must lie between 0 and {width - 1}")
        return self

    def _walls(self) -> list[WallRecord]:
        return [*self.walls, self.regressed.wall] if self.regressed else self.walls

    def _qubits(self) -> Iterator[int]:
        for wall in self._walls():
            yield from (q for layer in wall.half_layers for item in layer for q in item.qubits)
        records = self.folded.observables if self.folded else self.rescaled or []
        for observable in chain(records, self.regressed.observables if self.regressed else ()):
            for part in observable.parts:
                labels = " ".join(chain(part.wanted, part.measured, *part.amplified or ()))
                yield from map(int, re.findall(r"\d+", labels))

    def write(self, path: PathLike) -> None:
        text = json.dumps(_without_unused(self.model_dump()), indent=1, ensure_ascii=False)
        on_one_line = re.sub(r"\[\n[-+\d.e,\s]*\]", lambda m: json.dumps(json.loads(m[0])), text)
        write_atomically(path, on_one_line + "\n")


def _without_unused(content: Any) -> Any:
    """Without the empty keys of later versions, which a reader of version 1 would refuse."""
    if isinstance(content, dict):
        kept = ((k, v) for k, v in content.items() if v is not None or k not in _ADDED)
        return {key: _without_unused(value) for key, value in kept}
    return list(map(_without_unused, content)) if isinstance(content, list) else content


def read_table(path: PathLike) -> Table:
    content = read_json(path, "table")
    if isinstance(content, dict):
        # Names that a person has retyped may differ in letter case.
        content = {key.lower(): value for key, value in content.items()}
        names = content.keys() & {"format", "method", "objective"}
        content |= {key: str(content[key]).lower() for key in names}
    foreign = InputError(f"{path} is not a denoiser table. `pec-denoiser fit` writes one.")
    require_format(content, path, FORMAT, VERSIONS, foreign)
    try:
        return validated(Table, content)
    except InputError as error:
        raise InputError(
            f"The table {path} is damaged. {error} Restore it, or fit anew."
        ) from error
