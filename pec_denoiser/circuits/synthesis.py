"""Two-qubit gates in the fewest CX gates that make them.

A gate's definition has the same CX gates at every angle. Fewer can do at special angles: RZZ(π/2)
takes one, and RZZ(π) none. So they can where two parts of a wider gate meet on the same pair, or a
gate and a swap of the routing. Two of the user's own gates never merge.
"""

from collections.abc import Hashable, Sequence
from math import pi

import numpy as np
from qiskit.circuit import Gate
from qiskit.quantum_info import Clifford, Operator
from qiskit.synthesis import TwoQubitWeylDecomposition, synth_clifford_bm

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
    pair, alone = run[0].qubits, len(run) == 1
    if alone and (gates.variable or run[0].name == "unitary" or gates.runs_as_is(run[0])):
        return None  # `Gates.translate` writes these in the fewest gates itself.
    total = Operator(np.eye(4))
    for step in run:
        total = total.compose(step.operation.to_matrix(), [pair.index(q) for q in step.qubits])
    if alone and _takes_two(total.data):
        return None  # No standard gate is defined with more CX gates than it needs, or than two.
    channel = transfer_matrix(total.data)
    if np.allclose(channel, np.rint(channel), rtol=0, atol=_SAME_ANGLE):
        # The general synthesis may put other angles around the CX of a Clifford gate. A Clifford
        # circuit should stay one, so that it can be simulated at any width.
        found = steps_of(synth_clifford_bm(_clifford(channel)), pair)
    else:
        found = [Step(unitary_gate(total.data), pair, derived=True)]
    before, after = (sum(map(is_pair_gate, gates.translate(each))) for each in (run, found))
    return found if after < before else None


def _clifford(channel: np.ndarray) -> Clifford:
    """The gate whose transfer matrix is nearest. Columns 1, 4, 3 and 12 are X₀, X₁, Z₀ and Z₁."""
    rows = {column: int(np.abs(channel[:, column]).argmax()) for column in (1, 4, 3, 12)}
    images = [
        "+-"[int(channel[row, column] < 0)] + LETTERS[row // 4] + LETTERS[row % 4]
        for column, row in rows.items()
    ]
    return Clifford.from_dict({"destabilizer": images[:2], "stabilizer": images[2:]})


def _takes_two(unitary: np.ndarray) -> bool:
    """Whether one CX is too few.

    Up to one-qubit gates, every gate is exp(i(a·XX + b·YY + c·ZZ)) with π/4 ≥ a ≥ b ≥ |c|. Those
    with at most one CX have b = 0, and a = 0 or π/4.
    """
    parts = TwoQubitWeylDecomposition(unitary, fidelity=None)
    return bool(2 * max(parts.b, min(parts.a, pi / 4 - parts.a)) > _SAME_ANGLE)
