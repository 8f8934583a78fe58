"""Choosing a device's qubits for a circuit, and routing where its couplers do not suffice."""

from collections import Counter
from collections.abc import Container, Iterable, Sequence
from itertools import pairwise

import numpy as np
import rustworkx as rx
from qiskit.circuit import Gate
from qiskit.transpiler import CouplingMap, PassManager
from qiskit.transpiler.passes import SabreLayout, SabreSwap
from scipy import sparse
from scipy.optimize import milp

from pec_denoiser.circuits.chip import DEAD, Chip
from pec_denoiser.circuits.colouring import bond_graph
from pec_denoiser.circuits.embedding import embedding
from pec_denoiser.circuits.gates import no_entangler
from pec_denoiser.circuits.steps import Step, barrier, is_pair_gate, to_circuit
from pec_denoiser.errors import InputError


def place_segments(
    parts: list[list[Step]], width: int, backend: Chip, layout: Sequence[int] | None
) -> tuple[list[list[Step]], list[int], list[int]]:
    """Place all segments as one circuit, in which barriers hold the cuts in place."""
    joined = [step for part in parts for step in (barrier(width), *part)][1:]
    routed, qubits, ends = place(joined, width, backend, layout)
    placed: list[list[Step]] = [[]]
    for step in routed:
        if step.name == "barrier":
            placed.append([])
        else:
            placed[-1].append(step)
    return placed, qubits, ends


def place(
    steps: list[Step], width: int, backend: Chip, layout: Sequence[int] | None
) -> tuple[list[Step], list[int], list[int]]:
    """Put a circuit of `width` qubits on as many of the device's.

    Returns the routed steps, the device's number for each of their qubits, and the qubit on
    which each of the circuit's own ends.
    """
    assert backend.target is not None
    if width > len(backend.qubit_errors):
        raise InputError(
            f"The circuit has {width} qubits, but {backend.name} has only "
            f"{len(backend.qubit_errors)} that work. Use a larger device or a narrower circuit."
        )
    if backend.remote:
        steps = _runnable(steps, backend)
    bonds = Counter(frozenset(step.qubits) for step in steps if is_pair_gate(step))
    if bonds and not backend.entanglers:
        raise no_entangler(backend.target.operation_names)
    alive = backend.coupler_errors
    if layout is None:
        # Where the target gives no errors to choose by, qubits keep their numbers if they can.
        alike = not any(alive.values()) and not any(map(any, backend.qubit_errors.values()))
        fits = bonds.keys() <= alive.keys() and backend.qubit_errors.keys() >= set(range(width))
        chosen = list(range(width)) if alike and fits else embedding(bonds, width, backend)
    else:
        chosen = list(layout)
        dead = [qubit for qubit in chosen if qubit not in backend.qubit_errors]
        if dead:
            raise InputError(
                f"The layout uses qubit {dead[0]}, which {backend.name} lacks or reports as "
                "faulty. Choose another, or leave the layout out."
            )
    if chosen and all(frozenset(chosen[qubit] for qubit in bond) in alive for bond in bonds):
        return steps, chosen, list(range(width))

    if layout is None:
        return place(steps, width, backend, _layout_for_swaps(steps, bonds, width, backend))
    couplers = _couplers(chosen, backend)
    part_of = {q: k for k, part in enumerate(_parts(couplers.get_edges(), width)) for q in part}
    for first, second in map(sorted, bonds):
        if part_of[first] != part_of[second]:
            raise InputError(
                f"The circuit joins its qubits {first} and {second}, but within the layout "
                f"{chosen} they are not connected by working couplers on {backend.name}. Choose a "
                "connected set, or leave the layout out."
            )
    routed, ends = _with_swaps(steps, couplers)
    return routed, chosen, ends


def _with_swaps(steps: list[Step], couplers: CouplingMap) -> tuple[list[Step], list[int]]:
    """The steps with swaps between them, and where each qubit ends. The swaps count as derived."""
    # Each step is routed as a blank gate that is named by its index.
    blanks = [
        step if step.name == "barrier" else Step(Gate(str(k), len(step.qubits), []), step.qubits)
        for k, step in enumerate(steps)
    ]
    circuit = to_circuit(blanks, range(couplers.size()), couplers.size(), measure=False)
    manager = PassManager([SabreSwap(couplers, heuristic="decay", seed=0, trials=16)])
    routed, found = manager.run(circuit), []
    where = {qubit: index for index, qubit in enumerate(routed.qubits)}
    for item in routed.data:
        step = (
            steps[int(item.name)] if item.name.isdigit() else Step(item.operation, (), derived=True)
        )
        found.append(step._replace(qubits=tuple(where[qubit] for qubit in item.qubits)))
    return found, [manager.property_set["final_layout"][qubit] for qubit in circuit.qubits]


def _runnable(steps: list[Step], backend: Chip) -> list[Step]:
    """The steps for a real device. One that cannot wait skips delays, which change no value."""
    assert backend.target is not None
    if "reset" not in backend.target and any(step.name == "reset" for step in steps):
        raise InputError(
            f"The circuit resets a qubit, and {backend.name} has no reset instruction. Use a fresh "
            "qubit in its place, or another device."
        )
    return [step for step in steps if step.name != "delay" or "delay" in backend.target]


def _parts(bonds: Iterable[Iterable[int]], size: int) -> list[list[int]]:
    """The sets of qubits that the bonds connect."""
    return sorted(map(sorted, rx.connected_components(bond_graph(bonds, size))))


def _couplers(sites: Sequence[int], backend: Chip) -> CouplingMap:
    """The working couplers among the device's qubits `sites`, which are numbered from 0."""
    local, couplers = {site: index for index, site in enumerate(sites)}, CouplingMap()
    for index in local.values():
        couplers.add_physical_qubit(index)
    inside = (pair for pair in backend.coupler_errors if pair <= local.keys())
    for pair in sorted(sorted(local[site] for site in pair) for pair in inside):
        couplers.add_edge(*pair)
    couplers.make_symmetric()
    return couplers


def _layout_for_swaps(
    steps: list[Step], bonds: Counter[frozenset[int]], width: int, backend: Chip
) -> list[int]:
    """Where the qubits start, if the device lacks the circuit's graph."""
    line = Counter({frozenset(bond): max(bonds.values()) for bond in pairwise(range(width))})
    if sites := embedding(line, width, backend) or _patch(width, backend.qubit_errors, backend):
        return _ordered(steps, sites, backend)
    layout: dict[int, int] = {}
    for qubits, island in _on_islands(_parts(bonds, width), backend):
        local = {qubit: index for index, qubit in enumerate(qubits)}
        gates = (step for step in steps if is_pair_gate(step) and step.qubits[0] in local)
        moved = [Step(gate.operation, tuple(local[q] for q in gate.qubits)) for gate in gates]
        sites = (_patch(len(qubits), island, backend) or island)[: len(qubits)]
        layout.update(zip(qubits, _ordered(moved, sites, backend) if moved else sites, strict=True))
    return [layout[qubit] for qubit in range(width)]


def _ordered(steps: list[Step], sites: list[int], backend: Chip) -> list[int]:
    """Connected `sites` in an order that needs few swaps.

    Only the initial layout is taken from this pass, so passing it later gives the same swaps.
    Trial counts are given because the defaults follow the number of cores.
    """
    chooser = SabreLayout(_couplers(sites, backend), seed=0, swap_trials=8, layout_trials=8)
    circuit = to_circuit(steps, range(len(sites)), len(sites), measure=False)
    return [sites[k] for k in PassManager([chooser]).run(circuit).layout.initial_index_layout()]


def _on_islands(parts: list[list[int]], backend: Chip) -> list[tuple[list[int], list[int]]]:
    """The circuit's qubits for each island of working couplers. No part of it is split."""
    assert backend.target is not None
    if not backend.coupler_errors:
        raise InputError(
            f"{backend.name} has no working couplers: its calibration data gives each as faulty, "
            f"or with an error of {DEAD} or more. Use another device."
        )
    pieces = _parts(backend.coupler_errors, backend.target.num_qubits)
    islands = [piece for piece in pieces if piece[0] in backend.qubit_errors]
    sizes, room = list(map(len, parts)), list(map(len, islands))
    # This is bin packing: x[p, i] is 1 if part p goes on island i.
    once = sparse.kron(sparse.eye(len(parts)), np.ones((1, len(islands)))), 1, 1
    within = sparse.kron([sizes], sparse.eye(len(islands))), 0, room
    found = milp(np.zeros(len(parts) * len(islands)), integrality=1, constraints=[once, within])
    if found.x is None:
        raise InputError(
            f"The circuit's gates join groups of {sorted(sizes)[::-1][:8]} qubits, which do not "
            f"fit on the islands of {sorted(room)[::-1][:8]} that {backend.name} connects by "
            f"couplers with an error below {DEAD}. Use a larger device or a narrower circuit."
        )
    homes = found.x.reshape(len(parts), -1).argmax(axis=1)
    return [
        ([qubit for k in np.flatnonzero(homes == home) for qubit in parts[k]], islands[home])
        for home in np.unique(homes)
    ]


def _patch(width: int, among: Container[int], backend: Chip) -> list[int]:
    """`width` connected qubits, grown along the best couplers; empty if there are none."""
    errors = {pair: error for pair, error in backend.coupler_errors.items() if min(pair) in among}
    near = bond_graph(errors, max(backend.qubit_errors) + 1).neighbors
    for seed in sorted(errors, key=errors.__getitem__):
        patch = sorted(seed)
        while len(patch) < width:
            edges = [(errors[frozenset((a, b))], b) for a in patch for b in {*near(a)} - {*patch}]
            if not edges:
                break
            patch.append(min(edges)[1])
        else:
            return patch
    return []
