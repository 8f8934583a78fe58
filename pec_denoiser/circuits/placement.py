"""Choosing a device's qubits for a circuit, and routing where its couplers do not suffice."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from math import pi

from qiskit import QuantumCircuit
from qiskit.transpiler import CouplingMap, PassManager
from qiskit.transpiler.passes import SabreLayout, SabreSwap

from pec_denoiser.circuits.chip import DEAD, Chip
from pec_denoiser.circuits.embedding import embedding
from pec_denoiser.circuits.gates import no_entangler
from pec_denoiser.circuits.physical import is_physical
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

    if not chosen:
        load = max(bonds.values())
        line = Counter({frozenset(bond): load for bond in pairwise(range(width))})
        chosen = embedding(line, width, backend) or _connected_patch(width, backend)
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
