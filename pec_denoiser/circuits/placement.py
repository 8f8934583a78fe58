"""Choosing a device's qubits for a circuit, and routing where its couplers do not suffice."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from math import pi

import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.transpiler import CouplingMap, PassManager
from qiskit.transpiler.passes import SabreLayout, SabreSwap

from pec_denoiser.circuits.chip import DEAD, Chip
from pec_denoiser.circuits.colouring import bond_graph
from pec_denoiser.circuits.gates import no_entangler
from pec_denoiser.circuits.physical import is_physical
from pec_denoiser.circuits.steps import Step, barrier, is_pair_gate, to_circuit
from pec_denoiser.errors import InputError

#: Partial placements that the search keeps. For a chain of 100 on FakeFez, beams of 15, 150 and
#: 1500 give summed coupler errors of 0.489, 0.417 and 0.407, in 0.07, 0.7 and 8 s of CPU time.
_BEAM = 1500
#: About how long a qubit waits for each two-qubit gate that it takes part in.
_WAIT_SECONDS = 2e-7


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


def is_transpiled(
    circuit: QuantumCircuit, steps: list[Step], backend: Chip, layout: Sequence[int] | None
) -> bool:
    """Whether the circuit runs on this device as it is. Raises if it was transpiled for another."""
    target = backend.target
    if target is not None and is_physical(circuit):
        # Other tools name physical qubits without keeping to the device's gates.
        return not any(_fault(step, backend) for step in steps)
    if target is None or circuit.num_qubits != target.num_qubits:
        return False
    if backend.wired and (circuit.layout is None or any(_fault(s, backend) for s in steps)):
        # Aer takes more than its noise model's gates, and would leave the others ideal.
        return False
    if circuit.layout is None:
        return layout is None and not any(_fault(step, backend) for step in steps)
    if layout is not None:
        raise InputError("The circuit is transpiled and has its layout. Leave the option out.")
    for step in steps:
        if fault := _fault(step, backend):
            raise InputError(
                f"The circuit is transpiled, but its '{step.name}' on qubits {step.qubits} {fault} "
                f"{backend.name}. Transpile it for this backend, or pass it untranspiled."
            )
    return True


def _fault(step: Step, backend: Chip) -> str | None:
    assert backend.target is not None
    if not backend.target.instruction_supported(step.name, step.qubits):
        return "is not an instruction of"
    if step.name == "rzz" and not 0 <= step.operation.params[0] <= pi / 2:
        return "has an angle outside [0, π/2], the range of"
    dead_coupler = is_pair_gate(step) and not backend.works(step.name, step.qubits)
    if dead_coupler or not backend.qubit_errors.keys() >= set(step.qubits):
        return "uses a dead coupler or qubit of"
    return None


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
        chosen = list(range(width)) if alike and fits else _embedding(bonds, width, backend)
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

    if not chosen:
        load = max(bonds.values())
        line = Counter({frozenset(bond): load for bond in pairwise(range(width))})
        chosen = _embedding(line, width, backend) or _connected_patch(width, backend)
    local = {qubit: index for index, qubit in enumerate(chosen)}
    couplers = CouplingMap()
    for index in range(width):
        couplers.add_physical_qubit(index)
    for pair in sorted(sorted(local[q] for q in pair) for pair in alive if pair <= local.keys()):
        couplers.add_edge(*pair)
    couplers.make_symmetric()
    if not couplers.is_connected():
        raise InputError(
            f"The qubits {chosen} are not connected by working couplers on {backend.name}. "
            "Choose a connected set, or leave the layout out."
        )
    circuit = to_circuit(steps, range(width), width, measure=False)
    if layout is None:
        # Take only the initial layout from this pass: passing it later then gives the same swaps.
        # Trial counts are given because the defaults follow the number of cores.
        chooser = SabreLayout(couplers, seed=0, swap_trials=8, layout_trials=8)
        starts = PassManager([chooser]).run(circuit).layout.initial_index_layout()
        return place(steps, width, backend, [chosen[start] for start in starts])
    manager = PassManager([SabreSwap(couplers, heuristic="decay", seed=0, trials=16)])
    routed = manager.run(circuit)
    where = {qubit: index for index, qubit in enumerate(routed.qubits)}
    steps = [
        Step(item.operation, tuple(where[q] for q in item.qubits), derived=True)
        for item in routed.data
    ]
    return steps, chosen, [manager.property_set["final_layout"][qubit] for qubit in circuit.qubits]


def _runnable(steps: list[Step], backend: Chip) -> list[Step]:
    """The steps for a real device. One that cannot wait skips delays, which change no value."""
    assert backend.target is not None
    if "reset" not in backend.target and any(step.name == "reset" for step in steps):
        raise InputError(
            f"The circuit resets a qubit, and {backend.name} has no reset instruction. Use a fresh "
            "qubit in its place, or another device."
        )
    return [step for step in steps if step.name != "delay" or "delay" in backend.target]


def _neighbours(backend: Chip) -> dict[int, set[int]]:
    near: dict[int, set[int]] = {qubit: set() for qubit in backend.qubit_errors}
    for first, second in backend.coupler_errors:
        near[first].add(second)
        near[second].add(first)
    return near


def _embedding(bonds: Counter[frozenset[int]], width: int, backend: Chip) -> list[int]:
    """The qubits of least total error on which no swap is needed; empty if none is found.

    A beam search places the circuit's qubits one at a time, each next to those already placed.
    """
    graph = bond_graph(map(sorted, bonds), width)
    order: list[int] = []
    for part in sorted(rx.connected_components(graph), key=lambda part: (-len(part), min(part))):
        first = min(part, key=lambda qubit: (graph.degree(qubit), qubit))
        order += [qubit for layer in rx.bfs_layers(graph, [first]) for qubit in sorted(layer)]
    rank = {qubit: index for index, qubit in enumerate(order)}
    near, errors = _neighbours(backend), backend.coupler_errors
    assert backend.target is not None
    known = backend.target.qubit_properties

    def own_cost(site: int, gates: int) -> float:
        """The qubit's expected errors, with about two pulses around each two-qubit gate."""
        pulse, readout = backend.qubit_errors[site]
        idle = _WAIT_SECONDS / known[site].t2 if known and known[site] and known[site].t2 else 0.0
        return readout + (1 + gates) * (2 * pulse + idle)

    beam: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    for position, qubit in enumerate(order):
        ties = {other: bonds[frozenset((qubit, other))] for other in graph.neighbors(qubit)}
        earlier = [(rank[other], count) for other, count in ties.items() if rank[other] < position]
        own = {site: own_cost(site, sum(ties.values())) for site in near}
        # The placed qubits that have a neighbour still to be placed.
        still_open = [
            rank[placed]
            for placed in order[: position + 1]
            if any(rank[other] > position for other in graph.neighbors(placed))
        ]
        grown: dict[tuple[object, ...], tuple[float, tuple[int, ...]]] = {}
        for cost, sites in beam:
            options = set.intersection(*(near[sites[k]] for k, _ in earlier)) if earlier else near
            for site in options:
                if site in sites or len(near[site]) < len(ties):
                    continue
                links = (n * errors[frozenset((site, sites[k]))] for k, n in earlier)
                entry = (cost + own[site] + 2 * sum(links), (*sites, site))
                key = (frozenset(entry[1]), *(entry[1][k] for k in still_open))
                grown[key] = min(entry, grown.get(key, entry))
        beam = _best_with_room(sorted(grown.values()), still_open, width, graph, near)
        if not beam:
            return []
    return [beam[0][1][rank[qubit]] for qubit in range(width)]


def _best_with_room(
    ranked: list[tuple[float, tuple[int, ...]]],
    still_open: list[int],
    width: int,
    graph: rx.PyGraph,
    near: dict[int, set[int]],
) -> list[tuple[float, tuple[int, ...]]]:
    """Half the beam goes to the cheapest placements, half to those with most free qubits in reach.

    Cheap placements of a long chain tend to run into dead ends. That matters once the circuit
    takes a quarter of the device.
    """
    if len(ranked) <= _BEAM or 4 * width < len(near) or not rx.is_connected(graph):
        return ranked[:_BEAM]
    if min(map(len, near.values())) >= width - 1:
        return ranked[:_BEAM]  # Every qubit has neighbours enough, as in an ion trap.

    def room(sites: tuple[int, ...]) -> int:
        seen, front = set(sites), [sites[k] for k in still_open]
        while front:
            fresh = near[front.pop()] - seen
            seen |= fresh
            front += fresh
        return len(seen)

    roomy = [(size, entry) for entry in ranked if (size := room(entry[1])) >= width]
    rest = sorted(roomy[_BEAM // 2 :], key=lambda item: -item[0])
    return sorted(entry for _, entry in roomy[: _BEAM // 2] + rest[: _BEAM // 2])


def _connected_patch(width: int, backend: Chip) -> list[int]:
    """Any `width` connected qubits, grown along the best couplers."""
    near, errors = _neighbours(backend), backend.coupler_errors
    if not errors:
        raise InputError(
            f"{backend.name} has no working couplers: its calibration data gives each as faulty, "
            f"or with an error of {DEAD} or more. Use another device."
        )
    for seed in sorted(errors, key=errors.__getitem__):
        patch = sorted(seed)
        while len(patch) < width:
            edges = [(errors[frozenset((a, b))], b) for a in patch for b in near[a] - set(patch)]
            if not edges:
                break
            patch.append(min(edges)[1])
        else:
            return patch
    raise InputError(
        f"{backend.name} has no {width} qubits connected by working couplers, which are those with "
        f"an error below {DEAD}. Use a larger device or a narrower circuit."
    )
