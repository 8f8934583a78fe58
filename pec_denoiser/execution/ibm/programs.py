"""The rows of one job as a program for IBM's Executor, and their bits back from its result."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit_ibm_runtime import QuantumProgram
from samplomatic.quantum_program import CircuitItem, QuantumProgramItem, SamplexItem

from pec_denoiser.circuits.steps import OUTCOMES
from pec_denoiser.execution.batching import JobRow
from pec_denoiser.execution.ibm.samplexes import samplex_for
from pec_denoiser.execution.ibm.templates import templates

#: An item of a program, and the place of each of its rows in the job.
Placed = tuple[QuantumProgramItem, list[int]]
_FLIPS = f"measurement_flips.{OUTCOMES}"


def program_of(rows: Sequence[JobRow], shots: int, label: str) -> QuantumProgram:
    """The Executor adds no twirling or decoupling to what the items ask for.

    The label comes back with the result, and so do the place in `rows` of each row, and the
    numbers of the items that IBM twirls.
    """
    items = sorted([*_plain_items(rows), *_twirled_items(rows)], key=lambda found: found[1][0])
    echoed: Any = {"chunk": label, "rows": [place for _, places in items for place in places]}
    if twirled := [k for k, (item, _) in enumerate(items) if isinstance(item, SamplexItem)]:
        echoed["twirled"] = twirled
    return QuantumProgram(shots, [item for item, _ in items], passthrough_data=echoed)


def _plain_items(rows: Sequence[JobRow]) -> Iterator[Placed]:
    places = [place for place, row in enumerate(rows) if not len(row.angles)]
    for circuit, angles, members in templates([rows[place].template for place in places]):
        yield CircuitItem(circuit, circuit_arguments=angles), [places[k] for k in members]


def _twirled_items(rows: Sequence[JobRow]) -> Iterator[Placed]:
    """One item for each template. IBM cycles through all rows for each shot, in any order."""
    by_template: dict[int, list[int]] = {}
    for place, row in enumerate(rows):
        if len(row.angles):
            by_template.setdefault(id(row.template), []).append(place)
    for places in by_template.values():
        template, _, boxed = rows[places[0]]
        table = np.array([rows[k].angles for k in places])
        if boxed:
            samplex, table = samplex_for(template, table)
            given = {"parameter_values": table} if table.size else {}
            shape = (len(places),)
            yield SamplexItem(template, samplex, samplex_arguments=given, shape=shape), places
        else:
            yield CircuitItem(template, circuit_arguments=table), places


def rows_in(result: Any, label: str) -> list[np.ndarray]:
    """The final bits of each row, with IBM's flips undone. ValueError for a foreign result."""
    echoed = getattr(result, "passthrough_data", None)
    if not isinstance(echoed, dict) or echoed.get("chunk") != label:
        raise ValueError("it is empty or belongs to other circuits")
    items = [np.asarray(item[OUTCOMES]) for item in result]
    for number in echoed.get("twirled", ()):
        bits, flips = items[number], np.asarray(result[number].get(_FLIPS))
        if flips.shape != (len(bits), 1, bits.shape[-1]):
            raise ValueError("it does not say which bits each twirl has flipped")
        items[number] = bits ^ flips
    rows = [bits for item in items for bits in (item if item.ndim == 3 else [item])]
    # Jobs of earlier versions have one item a row, in the chunk's own order.
    order = echoed.get("rows", range(len(rows)))
    if sorted(order) != list(range(len(rows))):
        raise ValueError(f"it has {len(rows)} circuits, not the {len(order)} that were sent")
    return [rows[place] for place in np.argsort(order)]
