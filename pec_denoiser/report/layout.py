"""Where on the device each of the user's qubits starts and ends."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from qiskit import QuantumCircuit

from pec_denoiser._util.tables import Grid
from pec_denoiser.circuits.compiled import qubits_in_use
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.circuits.physical import final_qubits, is_physical
from pec_denoiser.circuits.steps import is_pair_gate
from pec_denoiser.errors import warn
from pec_denoiser.runs.directory import Damaged
from pec_denoiser.runs.stored import StoredRun


class Places(NamedTuple):
    """The device's qubit for each of a circuit's, or None for one that did not run.

    Attributes:
        ends: None if routing may have moved the qubits, and the run does not tell where to.
    """

    starts: Sequence[int | None]
    ends: Sequence[int | None] | None


def places_of(run: StoredRun) -> list[Places]:
    """For each circuit. A transpiled one's qubits are those that it had before.

    The list is empty for a run that holds neither its places nor its circuit.
    """
    stored = [Places(**each) for each in run.header.backend.get("places", ())]
    if not run.directory.has("circuit.qpy.gz"):
        return stored
    try:
        circuits = [circuit for circuit, _ in run.circuits]
    except Damaged as error:  # The values do not need that file, so the report goes on.
        warn([str(error)])
        return stored
    return list(map(_before_transpiling, stored or _inferred(run), circuits))


def _inferred(run: StoredRun) -> list[Places]:
    """Versions 0.1 and 0.2 stored the qubits in use, and the number of gates after routing."""
    (circuit, observables), *others = run.circuits
    fitted, backend, steps = run.denoiser.fitted_for, run.header.backend, read_steps(circuit)
    observed = {q for _, o in observables_on(circuit, observables) for q in o.support}
    qubits, named = backend["qubits"], fitted.layout is None
    if named:  # The circuit was on the device's qubits already, and was not routed.
        used = qubits
    elif len(qubits) == circuit.num_qubits:
        used = list(range(circuit.num_qubits))
    else:
        used = qubits_in_use(steps, observed.union(final_qubits(circuit) or ()))
    if others or len(used) != len(qubits):
        return []
    starts = list(map(dict(zip(used, qubits, strict=True)).get, range(circuit.num_qubits)))
    no_swaps = sum(fitted.two_qubit_gates) == sum(map(is_pair_gate, steps))
    stayed = named or no_swaps or backend["kind"] == "depolarizing"
    return [Places(starts, starts if stayed else None)]


def _before_transpiling(places: Places, circuit: QuantumCircuit) -> Places:
    if circuit.layout is None or is_physical(circuit):
        return places
    first = circuit.layout.initial_index_layout(filter_ancillas=True)
    last, ends = circuit.layout.final_index_layout(), places.ends
    return Places([places.starts[q] for q in first], ends and [ends[q] for q in last])


def layout_grid(places: Sequence[Places]) -> Grid:
    """A column for each qubit that ran. Circuits that start or end alike share a row."""
    ran = sorted({q for each in places for q, start in enumerate(each.starts) if start is not None})
    rows = []
    for name, lists in zip(("starts on", "ends on"), zip(*places, strict=True), strict=True):
        sharing = defaultdict(list)
        for number, qubits in enumerate(lists):
            known = {q: str(at) for q, at in enumerate(qubits or ()) if at is not None}
            sharing[tuple(known.get(q, "–" if qubits else "?") for q in ran)].append(number)
        for cells, numbers in sharing.items():
            which = f", in circuit {_ranges(numbers)}" * (len(sharing) > 1)
            rows.append([name + which, *cells])
    return Grid(["qubit of the circuit", *map(str, ran)], rows)


def _ranges(numbers: Sequence[int]) -> str:
    """Ascending numbers, as in "0–3, 5"."""
    runs = ([n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0]))
    return ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
