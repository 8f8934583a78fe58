"""The comparison's shortcuts against the peers run end to end, and its bookkeeping."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from scipy.stats import chi2

pytest.importorskip("qiskit_mitigation")
pytest.importorskip("qiskit_addon_pna")

from qiskit_ibm_runtime import Executor

from benchmarks import compare
from benchmarks.comparison import absorption, mitigation, tasks
from benchmarks.comparison.sampler import Sampler, letters_of
from benchmarks.comparison.scoring import Candidate, Effort, Estimate, ratio, rms, scored, select
from benchmarks.comparison.translation import clifford_form, light_cone, transfer_matrix
from pec_denoiser import mitigate

SMALL = {
    "heisenberg": lambda: tasks.heisenberg(4, 0.03, steps=2),
    "kicked-ising": lambda: tasks.kicked_ising(3, 0.03, steps=2),
    "energy": lambda: tasks.energy(3, 0.03, layers=1),
    "ghz": lambda: tasks.ghz(3, 0.03),
    "damping": lambda: tasks.damping(4, 0.03, steps=2),
}


def exact_noisy_value(task, angles):
    """The task as it is defined, on qiskit.quantum_info."""
    circuit = tasks.with_input(task.circuit, angles)
    state = DensityMatrix.from_label("0" * task.width)
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        state = state.evolve(item.operation, qubits)
        if len(qubits) == 2:
            state = state.evolve(task.error.to_quantumchannel(), qubits)
    return state.expectation_value(task.observable).real


def limit_of(observable, sampler, angles):
    """The mean of the estimate that `Measurement` makes."""
    measurement = absorption.Measurement(observable, 10_000)
    counts = measurement.shots[:, None] * sampler.chances(angles, measurement.bases)
    return measurement.estimate(counts).value


@pytest.mark.parametrize("name", SMALL)
def test_every_method_faces_the_same_noisy_circuit(name):
    task = SMALL[name]()
    (case,) = tasks.draw_cases(task, 1, seed=1)
    noisy = exact_noisy_value(task, case.angles)
    sampler = Sampler(clifford_form(task), transfer_matrix(task.error))
    assert limit_of(task.observable, sampler, case.angles) == pytest.approx(noisy, abs=1e-9)
    circuit = tasks.with_input(task.circuit, case.angles)
    ours = mitigate(circuit, task.observable, task.backend, method="none", shots=10**8, seed=1)
    assert abs(ours.values[0] - noisy) < 5 * ours.stds[0] < abs(case.ideal - noisy) / 2


def tiny(kind):
    """Strong noise, and a circuit and bases that tell the three qubits apart."""
    model = tasks.damping(3, 0.25, steps=1) if kind == "damping" else tasks.ghz(3, 0.15)
    circuit = QuantumCircuit(3)
    circuit.cz(2, 1)
    circuit.rx(0.5, 1)
    if kind == "damping":
        circuit.cz(0, 1)
    else:
        circuit.rzz(0.7, 0, 1)
    observable = SparsePauliOp(["ZZY", "IXX"], [1, -0.5])
    return tasks.Task(kind, circuit, observable, model.error, model.backend, True)


def counts_of(results):
    """Counts by noise factor, basis and outcome. PEC's sign is the outcome's highest bit."""
    found = []
    for item in [results] if isinstance(results, dict) else results:
        bits = item["_meas"][..., 0, :]
        if "pauli_signs" in item and bits.ndim == 3:
            sign = item["pauli_signs"].sum(axis=-1, keepdims=True) % 2
            bits = np.concatenate([bits, sign], axis=-1)
        size = bits.shape[-1]
        outcomes = (bits @ 2 ** np.arange(size)).reshape(-1, *bits.shape[-3:-1])
        found += [[np.bincount(row, minlength=2**size) for row in part.T] for part in outcomes]
    return np.array(found)


def p_value(counts, chances):
    expected = counts.sum(axis=-1, keepdims=True) * chances
    statistic = np.sum((counts - expected) ** 2 / expected)
    return chi2.sf(statistic, counts.size - counts[..., 0].size)


@pytest.mark.parametrize(
    ("kind", "method", "setting", "wrong"),
    [
        ("depolarizing", "pec", 0.3, 0.6),
        ("damping", "pec", 0.0, 0.5),
        ("damping", "pea", (1, 2.5), (1, 7)),
        ("damping", "folding", True, False),
        ("damping", "folding", False, True),
    ],
)
def test_the_shortcut_has_the_distribution_of_the_real_program(kind, method, setting, wrong):
    task, angles = tiny(kind), np.array([0.9, 0.2, 0.3, 1.0, 2.6, 2.0])
    jobs = mitigation.Jobs(task, 2400, angles)
    if method == "folding":
        job, other = (jobs.folding((1, 3), twirl=twirl) for twirl in (setting, wrong))
    else:
        job, other = (getattr(jobs, method)(s, jobs.noise_maps()) for s in (setting, wrong))
    model = NoiseModel()
    model.add_all_qubit_quantum_error(task.error, "cz")
    executor = Executor(AerSimulator(noise_model=model, max_parallel_threads=1))
    executor.options.simulator.seed_simulator = 1
    results = executor.run(job.program).result()

    real, drawn = counts_of(results), counts_of(job.sample(angles, np.random.default_rng(1)))
    assert real.sum() == drawn.sum() == job.shots == 2400
    assert p_value(real, job.chances(angles)) > 1e-5
    assert p_value(drawn, job.chances(angles)) > 1e-5
    assert p_value(real, other.chances(angles)) < 1e-5

    options = {} if method == "pec" else {"extrapolator": ["linear"]}
    value = job.peer.postprocess(results, **options).data.evs.item()
    copies = [job.estimate(tasks.Case(angles, 0, seed), **options).value for seed in range(50)]
    assert abs(value - np.mean(copies)) < 5 * np.std(copies)


@pytest.mark.parametrize("name", ["heisenberg", "energy", "damping"])
def test_full_pec_is_unbiased_so_its_noise_maps_are_right(name):
    task = SMALL[name]()
    (case,) = tasks.draw_cases(task, 1, seed=2)
    jobs = mitigation.Jobs(task, 1000)
    job = jobs.pec(0, jobs.noise_maps())
    plus, minus = np.split(job.chances(case.angles)[0], 2, axis=1)
    rate = {"damping": -np.log(0.97)}.get(name, -15 / 16 * np.log(1 - 0.03 * 16 / 15))
    gates = sum(len(qubits) == 2 for _, qubits in light_cone(task))
    assert job.peer.gamma == pytest.approx(np.exp(2 * rate * gates))
    bases = letters_of(SparsePauliOp([basis for _, basis in job.peer.param_basis_pairs]).paulis)
    ideal = Sampler(clifford_form(task), np.eye(16)).chances(case.angles, bases)
    np.testing.assert_allclose(job.peer.gamma * (plus - minus), ideal, atol=1e-9)


def test_pna_reaches_its_limit_and_is_measured_as_on_aer():
    task = tasks.heisenberg(2, 0.1, steps=1)
    assert absorption.propagated(task, 16, 1000).equiv(absorption.untruncated(task), atol=1e-6)

    task = tiny("depolarizing")
    (case,) = tasks.draw_cases(task, 1, seed=3)
    observable = absorption.untruncated(task)
    sampler = Sampler(clifford_form(task), transfer_matrix(task.error))
    assert limit_of(observable, sampler, case.angles) == pytest.approx(case.ideal, abs=1e-7)
    measurement, counts = absorption.Measurement(observable, 20_000), []
    simulator = AerSimulator(noise_model=task.backend.noise_model, method="density_matrix")
    for index, (basis, shots) in enumerate(zip(measurement.bases, measurement.shots, strict=True)):
        circuit = tasks.with_input(task.circuit, case.angles)
        for qubit in np.flatnonzero(basis == 2):
            circuit.sdg(qubit)
        for qubit in np.flatnonzero(basis != 3):
            circuit.h(qubit)
        circuit.measure_all()
        found = simulator.run(circuit, shots=shots, seed_simulator=index << 32).result()
        counts.append([found.get_counts().get(f"{outcome:03b}", 0) for outcome in range(8)])
    assert measurement.estimate(np.array(counts)).shots == 20_000
    assert p_value(np.array(counts), sampler.chances(case.angles, measurement.bases)) > 1e-5


def test_inputs_are_haar_random_and_pilots_are_others():
    task = tasks.heisenberg(2, steps=1)
    cases, pilots = (tasks.draw_cases(task, 200, 0, pilot=pilot) for pilot in (False, True))
    assert not {case.angles[0] for case in cases} & {case.angles[0] for case in pilots}
    assert len({case.seed for case in cases + pilots}) == 400
    states = [Statevector(tasks.with_input(QuantumCircuit(1), c.angles)) for c in cases + pilots]
    bloch = np.array([[s.expectation_value(SparsePauliOp(p)).real for p in "XYZ"] for s in states])
    np.testing.assert_allclose(bloch.mean(axis=0), 0, atol=0.12)
    np.testing.assert_allclose(bloch.T @ bloch / 400, np.eye(3) / 3, atol=0.06)


def test_a_setting_that_fails_late_is_not_selected():
    pilots = [tasks.Case(np.zeros(2), 0.0, seed) for seed in range(6)]
    values = {"late": [0, 0, 0, 0, 0, np.nan], "steady": [0.1] * 6, "poor": [0.2] * 6}
    candidates = [
        Candidate(name, 0, lambda case, row=row: Estimate(row[case.seed], 1))
        for name, row in values.items()
    ]
    assert select(candidates, pilots, (2, 4)).setting == "steady"


def test_uncertainties_match_those_of_normal_errors():
    first, second = np.random.default_rng(0).normal(size=(2, 800))
    assert rms(3 * first) == pytest.approx((3, 3 / 40), rel=0.15)
    assert ratio(first, 2 * second) == pytest.approx((0.5, 0.5 / 800**0.5), rel=0.15)
    assert ratio(first, 2 * first) == pytest.approx((0.5, 0))


def test_a_whole_table_on_a_small_task():
    task, effort = tasks.ghz(3, 0.05), Effort(4, (2,), 20, 4, 120, shots=20_000)
    runs = [compare.measure(task, method, effort, 0) for method in compare.methods()]
    rows = scored(runs)
    raw, *others = errors = [row["error"][0] for row in rows]
    assert raw == pytest.approx(1 - (1 - 0.05 * 16 / 15) ** 2, abs=0.01)
    assert max(others) < raw / 3 and all(19_990 < run["shots"] <= 20_000 for run in runs)
    best = min(error for error, run in zip(errors, runs, strict=True) if run["side"] == "peer")
    assert [row["error"][0] for row in rows if row["÷ best peer"] == "best peer"] == [best]
    assert rows[-1]["÷ best peer"][0] == pytest.approx(errors[-1] / best)


def test_on_an_imperfect_device_every_method_pays_for_its_calibration():
    pytest.importorskip("qiskit_noise_learning")
    from benchmarks.comparison import rehearsal

    effort = Effort(0, (), 1, 16, 0, shots=250_000, chips=1, circuits=250)
    chip = rehearsal.on_chip(tasks.imperfect_heisenberg(2, steps=8), effort, 0)
    raw, *others = rehearsal.rows([chip])
    assert len(others) == 7 and all(245_000 < row["shots"] <= 250_000 for row in others)
    # PEC's signs scatter over so few circuits, so the methods are judged together.
    assert rms([row["errors"][0] for row in others])[0] < abs(raw["errors"][0]) / 2
