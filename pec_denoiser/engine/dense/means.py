"""Expectation values from a product state, holding only the qubits that matter at each moment."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pec_denoiser._util.memory import require_memory
from pec_denoiser.engine.dense.arrays import aligned_empty, precision
from pec_denoiser.engine.dense.propagator import Propagator
from pec_denoiser.operators.channels import Channel, fuse

# The interpreter's cost of planning one gate, in elements that a gate could have updated.
_OVERHEAD = 50_000


class _Slice(NamedTuple):
    """Qubits come in, gates run, and the qubits that have no gate left are read out."""

    entering: list[int]
    gates: list[Channel]
    leaving: list[int]


class _Plan(NamedTuple):
    rows: np.ndarray
    slices: list[_Slice]
    cost: int
    peak: int
    width: int


def pauli_means(
    channels: Iterable[Channel],
    state: np.ndarray,
    paulis: np.ndarray,
    dtype: DTypeLike = np.float64,
) -> np.ndarray:
    """The float64 expectation values of `paulis` after trace-preserving `channels`.

    `state` (n, 4) holds (1, <X>, <Y>, <Z>) for each qubit and `paulis` (m, n) holds letters 0 to 3.
    The cost is set by the number of qubits that are live at once, not by n.
    """
    state, paulis, real = np.asarray(state, np.float64), np.asarray(paulis), precision(dtype)
    if paulis.ndim != 2 or state.shape != (paulis.shape[1], 4):
        raise ValueError(f"Paulis of shape {paulis.shape} do not match a state of {state.shape}")
    if not len(paulis):
        return np.empty(0)
    plans = _plans(fuse(channels), paulis)
    for plan in plans:
        what = f"an exact expectation value with {plan.width} qubits in its light cone at once"
        require_memory(plan.peak * real.itemsize, what)
    values = np.empty(len(paulis))
    for plan in plans:
        values[plan.rows] = _execute(plan.slices, state, paulis[plan.rows], real)
    return values


def _plans(gates: list[Channel], paulis: np.ndarray) -> list[_Plan]:
    """One plan for all the Paulis, or one for each support if that is cheaper."""
    joint = _plan(gates, paulis, np.arange(len(paulis)))
    supports = defaultdict(list)
    for row, letters in enumerate(paulis):
        supports[(letters != 0).tobytes()].append(row)
    if len(supports) < 2 or joint.cost < _OVERHEAD * len(gates) * len(supports):
        return [joint]
    separate, cost = [], 0
    for rows in supports.values():
        separate.append(_plan(gates, paulis, np.array(rows)))
        cost += separate[-1].cost
        if cost >= joint.cost:
            return [joint]
    return separate


def _plan(gates: list[Channel], paulis: np.ndarray, rows: np.ndarray) -> _Plan:
    letters = paulis[rows]
    slices = _slices(_cone(gates, set(np.flatnonzero(letters.any(axis=0)).tolist())))
    cost = peak = width = widest = 0
    branches, branch = 1, np.zeros(len(rows), np.int64)
    for each in slices:
        width += len(each.entering)
        size = branches * 4**width
        cost += (size + _OVERHEAD) * (len(each.gates) + 1)
        peak, widest = max(peak, size + size // 4), max(widest, width)
        for qubit in each.leaving:
            kept, branch = np.unique(4 * branch + letters[:, qubit], return_inverse=True)
            width, branches = width - 1, len(kept)
            peak = max(peak, size + branches * 4**width)
            size = branches * 4**width
    return _Plan(rows, slices, cost, peak, widest)


def _cone(gates: list[Channel], qubits: set[int]) -> list[Channel]:
    """The gates in the backward light cone of `qubits`."""
    kept = []
    for gate in reversed(gates):
        if not qubits.isdisjoint(gate.qubits):
            qubits.update(gate.qubits)
            kept.append(gate)
    return kept[::-1]


def _slices(gates: list[Channel]) -> list[_Slice]:
    """Finish one qubit after another, always the one that brings in the fewest others."""
    parents: list[list[int]] = []
    last: dict[int, int] = {}
    needs: dict[int, int] = {}
    for index, (qubits, _) in enumerate(gates):
        parents.append([last[qubit] for qubit in qubits if qubit in last])
        mask = 0
        for qubit in qubits:
            mask |= needs.get(qubit, 1 << int(qubit))
        for qubit in qubits:
            last[qubit], needs[qubit] = index, mask
    slices: list[_Slice] = []
    done: set[int] = set()
    entered = 0
    while last:
        target = min(last, key=lambda qubit: ((needs[qubit] & ~entered).bit_count(), last[qubit]))
        pending = _ancestors(last[target], parents, done)
        while pending:
            entering = [q for q in gates[pending[0]].qubits if not entered >> int(q) & 1]
            entered |= sum(1 << int(qubit) for qubit in entering)
            running, waiting = [], []
            for index in pending:
                if done.issuperset(parents[index]) and all(
                    entered >> int(qubit) & 1 for qubit in gates[index].qubits
                ):
                    done.add(index)
                    running.append(gates[index])
                else:
                    waiting.append(index)
            pending = waiting
            touched = sorted({qubit for gate in running for qubit in gate.qubits})
            leaving = [qubit for qubit in touched if last[qubit] in done]
            for qubit in leaving:
                del last[qubit]
            slices.append(_Slice(entering, running, leaving))
    return slices


def _ancestors(gate: int, parents: list[list[int]], done: set[int]) -> list[int]:
    """`gate` and the gates it still waits for, depth first, so that qubits come in late."""
    order, seen, stack = [], {gate}, [gate]
    while stack:
        for parent in parents[stack[-1]]:
            if parent not in seen and parent not in done:
                seen.add(parent)
                stack.append(parent)
                break
        else:
            order.append(stack.pop())
    return order


def _execute(
    slices: Sequence[_Slice], state: np.ndarray, paulis: np.ndarray, dtype: np.dtype
) -> np.ndarray:
    """Run `slices`, with one vector for each distinct string of letters read out so far."""
    vectors = np.ones((1, 1), dtype)
    branch = np.zeros(len(paulis), np.int64)
    live: list[int] = []
    idle = np.ones(len(state), bool)
    for entering, gates, leaving in slices:
        for qubit in entering:
            wider = aligned_empty((len(vectors), 4, vectors.shape[1]), dtype)
            np.multiply(vectors[:, None, :], state[qubit, :, None].astype(dtype), out=wider)
            vectors = wider.reshape(len(wider), -1)
            del wider
            live.append(qubit)
            idle[qubit] = False
        local = [Channel(tuple(map(live.index, qubits)), matrix) for qubits, matrix in gates]
        vectors = Propagator(local, len(live), dtype).apply(vectors, overwrite=True)
        for qubit in leaving:
            kept, branch = np.unique(4 * branch + paulis[:, qubit], return_inverse=True)
            vectors = vectors.reshape(len(vectors), -1, 4, 4 ** live.index(qubit))
            vectors = vectors[kept // 4, :, kept % 4].reshape(len(kept), -1)
            live.remove(qubit)
    untouched = np.flatnonzero(idle)
    return vectors[branch, 0] * state[untouched, paulis[:, untouched]].prod(axis=1)
