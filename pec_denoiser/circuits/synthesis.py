"""Two-qubit gates in as few of a device's as Qiskit's synthesis takes.

A gate's definition has the same CX gates at every angle. Fewer can do at special angles: RZZ(π/2)
takes one, and RZZ(π) none. So they can where two parts of a wider gate meet on the same pair, or a
gate and a swap of the routing. Two of the user's own gates never merge.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from math import pi

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit
from qiskit.quantum_info import Clifford, Operator
from qiskit.synthesis import (
    TwoQubitBasisDecomposer,
    TwoQubitControlledUDecomposer,
    TwoQubitWeylDecomposition,
    synth_clifford_bm,
)

from pec_denoiser.circuits.entanglers import STANDARD
from pec_denoiser.circuits.gates import Gates, key_of, steps_of, unitary_gate
from pec_denoiser.circuits.steps import Step, is_pair_gate
from pec_denoiser.operators.paulis import LETTERS, transfer_matrix

#: An angle this close to a special one counts as that, so 1.5708 is π/2 and 3.1416 is π. The
#: rounding is an error of probability (10⁻⁵/2)², where the gate that it saves has 10⁻³.
_SAME_ANGLE = 1e-5


def shortened(steps: Sequence[Step], gates: Gates) -> list[Step] | None:
    """The same circuit in steps that take fewer two-qubit `gates`, or None if there are none."""
    if gates.variable == "unitary":
        return None  # Every gate runs as it is written.
    replaced: dict[int, list[Step]] = {}
    known: dict[Hashable, list[Step] | None] = {}
    for run in _runs(steps):
        stretch = [steps[index] for index in run]
        key = tuple(map(key_of, stretch))
        if key not in known:
            known[key] = _shorter(stretch, gates)
        if (shorter := known[key]) is not None:
            replaced |= {index: [] for index in run} | {run[0]: shorter}
    if not replaced:
        return None
    return [new for index, step in enumerate(steps) for new in replaced.get(index, [step])]


def _runs(steps: Sequence[Step]) -> list[list[int]]:
    """The indices of each two-qubit gate, or of several on one pair with the gates between them.

    All but one of a run's two-qubit gates are parts of a wider gate, or swaps of the routing.
    """
    runs: list[list[int]] = []
    open_run: dict[int, list[int]] = {}
    since: dict[int, list[int]] = {}  # The one-qubit gates after a qubit's open run.
    for index, step in enumerate(steps):
        if step.operation.label or not isinstance(step.operation, Gate):
            for qubit in step.qubits:
                open_run.pop(qubit, None)
        elif len(step.qubits) == 1:
            since.setdefault(step.qubits[0], []).append(index)
        else:
            a, b = step.qubits
            run, between = open_run.get(a, []), [*since.pop(a, ()), *since.pop(b, ())]
            earlier = (steps[k].derived for k in run if is_pair_gate(steps[k]))
            if run is open_run.get(b) and (step.derived or all(earlier)):
                run += [*between, index]
            else:
                open_run[a] = open_run[b] = [index]
                runs.append(open_run[a])
    return runs


def _shorter(run: list[Step], gates: Gates) -> list[Step] | None:
    """Steps that do the same as `run` with fewer of the device's two-qubit gates, if any do."""
    alone, direct = (
        len(run) == 1,
        _direct_synthesis(gates.fixed) if gates.fixed in gates.native else None,
    )
    if alone and (gates.variable or gates.runs_as_is(run[0])):
        return None  # `Gates.translate` writes these in the fewest gates itself.
    pair, total = gates.oriented(gates.fixed, run[0].qubits), Operator(np.eye(4))
    for step in run:
        total = total.compose(step.operation.to_matrix(), [pair.index(q) for q in step.qubits])
    if alone and not direct and _takes_two(total.data):
        return None  # No gate is defined with more CX gates than it needs, or than two.
    options = [
        run,
        _in_cx(total.data, pair),
        *([steps_of(direct(total.data), pair)] if direct else []),
    ]
    best = min(options, key=lambda steps: sum(map(is_pair_gate, gates.translate(steps))))
    return None if best is run else best


def _in_cx(unitary: np.ndarray, pair: tuple[int, int]) -> list[Step]:
    """A gate in the fewest CX gates.

    The general synthesis may put other angles around those of a Clifford gate. A Clifford circuit
    should stay one, so that it can be simulated at any width.
    """
    channel = transfer_matrix(unitary)
    if not np.allclose(channel, np.rint(channel), rtol=0, atol=_SAME_ANGLE):
        return [Step(unitary_gate(unitary), pair, derived=True)]
    images = []
    for image in channel.T[[1, 4, 3, 12]]:  # Of X₀, X₁, Z₀ and Z₁.
        row = int(np.abs(image).argmax())
        images.append("+-"[int(image[row] < 0)] + LETTERS[row // 4] + LETTERS[row % 4])
    clifford = Clifford.from_dict({"destabilizer": images[:2], "stabilizer": images[2:]})
    return steps_of(synth_clifford_bm(clifford), pair)


@cache
def _direct_synthesis(name: str) -> Callable[[np.ndarray], QuantumCircuit] | None:
    """Qiskit's synthesis in a device's gate `name`, where the way through CX gates is longer."""
    if name in ("iswap", "dcx"):
        return partial(TwoQubitBasisDecomposer(STANDARD[name]), approximate=False)
    if name in ("ryy", "rzx", "cp", "crx", "cry", "crz"):
        return TwoQubitControlledUDecomposer(STANDARD[name].base_class)
    return None


def _takes_two(unitary: np.ndarray) -> bool:
    """Whether one CX is too few.

    Up to one-qubit gates, every gate is exp(i(a·XX + b·YY + c·ZZ)) with π/4 ≥ a ≥ b ≥ |c|. Those
    with at most one CX have b = 0, and a = 0 or π/4.
    """
    parts = TwoQubitWeylDecomposition(unitary, fidelity=None)
    return bool(2 * max(parts.b, min(parts.a, pi / 4 - parts.a)) > _SAME_ANGLE)
