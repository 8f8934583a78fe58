"""Every input that Qiskit's estimators take means here what it means there."""

from itertools import count

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import XGate, YGate
from qiskit.primitives import StatevectorEstimator
from qiskit.primitives.containers import ObservablesArray
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp
from qiskit.transpiler import PassManager, passes
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pec_denoiser import Estimator, depolarizing, mitigate
from pec_denoiser.circuits.observables import input_notes
from pec_denoiser.noise.backend import Backend
from tests.inputs.support import exact
from tests.support import random_circuit

STATE = random_circuit(3, 3, np.random.default_rng(0))
MANILA = FakeManilaV2()
DEVICE = Backend.of(MANILA)
NUMBERS = count()

paulis = st.text("IXYZ", min_size=3, max_size=3)
labels = st.text("IXYZ01+-rl", min_size=3, max_size=3)
signed = st.builds(lambda sign, label: Pauli(sign + label), st.sampled_from(["", "-"]), paulis)
sizes = st.floats(0.1, 2) | st.floats(-2, -0.1)
numbers = sizes | sizes.map(complex) | sizes.map(np.float32) | st.integers(1, 3)
spellings = st.one_of(
    labels,
    labels.map(np.str_),
    signed,
    st.dictionaries(labels, numbers, min_size=1, max_size=3),
    st.dictionaries(signed | paulis, numbers, min_size=1, max_size=3),
    st.lists(st.tuples(paulis, sizes), min_size=1, max_size=3).map(SparsePauliOp.from_list),
    st.builds(lambda label, size: SparsePauliOp("-i" + label, 1j * size), paulis, sizes),
    st.lists(st.tuples(labels, sizes), min_size=1, max_size=3).map(SparseObservable.from_list),
)
grids = st.lists(st.lists(spellings, min_size=2, max_size=2), min_size=1, max_size=2)
arrays = st.one_of(
    spellings,
    st.lists(spellings, min_size=1, max_size=3),
    grids,
    labels.map(np.array),
    st.lists(st.lists(labels, min_size=2, max_size=2), min_size=1, max_size=2).map(np.array),
    st.lists(signed, min_size=1, max_size=3).map(PauliList),
)


def qiskits_values(circuit, observables, estimator):
    """Qiskit reads the spelling. Its local estimators then need projectors as sums of Paulis."""
    try:
        read = ObservablesArray.coerce(observables).sparse_observables_array().ravel()
    except ValueError as error:
        assume("Empty observable" not in str(error))
        raise
    operators = [SparsePauliOp.from_sparse_observable(item) for item in read]
    return estimator.run([(circuit, operators)]).result()[0].data.evs


@settings(max_examples=150)
@given(arrays, st.booleans())
def test_every_spelling_of_an_observable(observables, coerced):
    expected = qiskits_values(STATE, observables, StatevectorEstimator())
    given = ObservablesArray.coerce(observables) if coerced else observables
    # A text such as "-Z0" is a sum of ours as well. It stays one, and never silently.
    if not input_notes(STATE, given):
        assert exact(STATE, given) == pytest.approx(expected, abs=1e-5)


@settings(max_examples=6)
@given(grids)
def test_spellings_through_mitigate_and_the_estimator(observables):
    expected = qiskits_values(STATE, observables, StatevectorEstimator())
    assume(not input_notes(STATE, observables))
    result = mitigate(STATE, observables, depolarizing(0), shots=10**7, seed=1)
    assert np.all(np.abs(result.values - expected) <= 5 * result.stds + 1e-5)
    job = Estimator(depolarizing(0), shots=10**7, seed=1).run([(STATE, observables)])
    data = job.result()[0].data
    assert data.evs.shape == (len(observables), 2)
    assert np.all(np.abs(data.evs.ravel() - expected) <= 5 * data.stds.ravel() + 1e-5)


qubits, angles = st.permutations(range(3)), st.floats(-3, 3)
gates = st.tuples(st.sampled_from(["rx", "ry", "rzz", "crx"]), angles, qubits)
loops = st.sampled_from(["box", "plain", "parameter", "break", "continue", "if break", "if skip"])
programs = st.lists(
    st.recursive(
        gates,
        lambda inner: st.tuples(loops, st.integers(0, 3), st.lists(inner, min_size=1, max_size=2)),
        max_leaves=4,
    ),
    min_size=1,
    max_size=4,
)


def build(circuit, program, shift=0, *, written_out):
    """With Qiskit's builders, or with Python's own loops."""
    for kind, number, rest in program:
        if hasattr(circuit, kind) and kind != "box":
            getattr(circuit, kind)(number + 0.3 * shift, *rest[: 1 if len(kind) == 2 else 2])
        elif written_out:
            turns = {
                "box": [0],
                "break": range(min(number, 1)),
                "if break": range(min(number, 2)),
                "if skip": [k for k in range(number) if k != 1],
            }
            for k in turns.get(kind, range(number)):
                build(circuit, rest, shift + k * (kind == "parameter"), written_out=True)
        elif kind == "box":
            with circuit.box():
                build(circuit, rest, shift, written_out=False)
        else:
            name = f"k{next(NUMBERS)}"
            variable = expr.Var.new(name, types.Uint(8)) if kind.startswith("if") else None
            with circuit.for_loop(range(number), variable) as k:
                if kind == "if skip":
                    with circuit.if_test(expr.equal(k, 1)):
                        circuit.continue_loop()
                build(circuit, rest, shift + k if kind == "parameter" else shift, written_out=False)
                if kind == "if break":
                    with circuit.if_test(expr.logic_not(expr.less(k, 1))):
                        circuit.break_loop()
                elif kind in ("break", "continue"):
                    getattr(circuit, f"{kind}_loop")()
                    circuit.x(0)
    return circuit


@settings(max_examples=60)
@given(programs, st.lists(paulis, min_size=3, max_size=3))
def test_circuits_from_the_control_flow_builders(program, observables):
    built, plain = (build(STATE.copy(), program, written_out=flag) for flag in (False, True))
    expected = qiskits_values(plain, observables, StatevectorEstimator())
    assert exact(built, observables) == pytest.approx(expected, abs=1e-5)


PADDINGS = {
    "delays": passes.PadDelay(target=MANILA.target),
    "XX": passes.PadDynamicalDecoupling(dd_sequence=[XGate()] * 2, target=MANILA.target),
    "XX on idle qubits too": passes.PadDynamicalDecoupling(
        dd_sequence=[XGate()] * 2, target=MANILA.target, skip_reset_qubits=False
    ),
}


@settings(max_examples=30)
@given(
    seed=st.integers(0, 99),
    level=st.integers(0, 3),
    layout=st.none() | st.permutations(range(5)).map(lambda order: order[:3]),
    schedule=st.sampled_from([None, passes.ALAPScheduleAnalysis, passes.ASAPScheduleAnalysis]),
    padding=st.sampled_from(list(PADDINGS)),
    extension=st.sampled_from([None, "measured first", "measure_all", "gates", "qubit"]),
    observables=st.lists(labels, min_size=2, max_size=2).map(
        lambda found: list(map(SparseObservable, found))
    ),
    wide=st.text("IXYZ", min_size=5, max_size=5),
)
def test_circuits_from_the_transpiler(
    seed, level, layout, schedule, padding, extension, observables, wide
):
    source = random_circuit(3, 2, np.random.default_rng(seed))
    source.swap(0, 2)
    if extension == "measured first":
        source.add_register(*QuantumCircuit(0, 3).cregs)
        source.measure(range(3), range(3))
    options = {"optimization_level": level, "initial_layout": layout, "seed_transpiler": seed}
    circuit = transpile(source, MANILA, **options)
    ends = circuit.layout.final_index_layout()
    if schedule:
        manager = PassManager([schedule(target=MANILA.target), PADDINGS[padding]])
        padded = manager.run(circuit)
        circuit = circuit.copy_empty_like().compose(padded)
    if extension == "gates":
        circuit.append(YGate(), [ends[0]])
        circuit.crx(0.7, 1, 2)
    if extension == "qubit":
        circuit.add_register(QuantumRegister(1, "more"))
        circuit.cx(ends[0], 5)
        wide = "Z" + wide
    unmeasured = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name != "measure":
            unmeasured.append(item)
    if extension == "measure_all":
        circuit.measure_all()
    placed = [*(item.apply_layout(ends, circuit.num_qubits) for item in observables), wide]
    expected = qiskits_values(unmeasured, placed, AerEstimator())
    backends = [{}] if extension == "qubit" else [{}, {"backend": DEVICE}]
    for backend in backends:
        assert exact(circuit, placed, **backend) == pytest.approx(expected, abs=1e-5)
    assert exact(circuit, observables) == pytest.approx(expected[:2], abs=1e-5)
