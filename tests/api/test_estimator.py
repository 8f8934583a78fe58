"""`Estimator` as Qiskit's own tools use it, checked against Qiskit's exact estimator."""

import threading

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.providers import JobError, JobStatus
from qiskit.quantum_info import SparsePauliOp

from pec_denoiser import Estimator, InputError, MitigationWarning, Run, depolarizing
from pec_denoiser._util import progress
from pec_denoiser._util.ibm_account import named_backend
from pec_denoiser.denoisers.folded.fit import fit_folded
from pec_denoiser.denoisers.sampled.fit import fit_sampled
from pec_denoiser.planning import choice
from tests.execution.conftest import standin  # noqa: F401

T, A = Parameter("t"), Parameter("a")


def rotation():
    circuit = QuantumCircuit(1)
    circuit.ry(2 * T, 0)
    return circuit


def ansatz():
    circuit = QuantumCircuit(2)
    circuit.ry(T, 0)
    circuit.cx(0, 1)
    circuit.ry(A, 1)
    return circuit


def assert_close(found, exact):
    allowed = 5 * found.data.stds + 3 * found.metadata["biases"] + 1e-9
    assert np.all(np.abs(found.data.evs - exact) <= allowed)


def test_equal_parameter_values_get_independent_shots():
    estimator = Estimator(depolarizing(0.01), seed=1, shots=10**6)
    (found,) = estimator.run([(rotation(), "Z", [[0.3], [0.3], [0.55]])]).result()
    assert_close(found, np.cos([0.6, 0.6, 1.1]))
    assert found.metadata["shots"] == 3 * 10**6

    (many,) = estimator.run([(rotation(), "Z", [[0.3]] * 40, 0.01)]).result()
    ratio = np.std(many.data.evs, ddof=1) / many.data.stds.mean()
    assert abs(ratio - 1) < 4.5 / np.sqrt(2 * 39)


def test_a_seed_repeats_the_sequence_but_no_job_repeats_another():
    def sequence(seed):
        estimator = Estimator(depolarizing(0.01), seed=seed, shots=10**6)
        pub = (rotation(), ["X", "Z"], [0.3])
        jobs = [estimator.run([pub, pub]) for _ in range(2)]
        return [tuple(found.data.evs) for job in jobs for found in job.result()]

    assert sequence(5) == sequence(5)
    assert len({*sequence(5), *sequence(6), *sequence(None)}) == 12


@pytest.mark.parametrize(
    ("observables", "values"),
    [
        ("IZ", [0.2, 0.9]),
        (["ZI", "IZ", "ZI"], {T: 0.9, A: 0.2}),
        (["ZI", {"XX": 2, "II": 3}], [[0.2, 0.9], [1.4, 2.0]]),
        ([["ZI"], [SparsePauliOp(["XX", "IZ"], [1, -2])], ["+1"]], [[0.2, 0.9], [1.4, 2.0]]),
        ([["IZ", "ZX"]], [[[0.2, 0.9]], [[1.4, 2.0]]]),
    ],
    ids=["scalar", "observables", "zip", "outer", "transposed"],
)
def test_broadcasting_gives_qiskits_shapes_and_values(observables, values):
    pub = (ansatz(), observables, values)
    estimator = Estimator(depolarizing(0.05), seed=2, method="folded")
    assert isinstance(estimator, BaseEstimatorV2)
    (found,) = estimator.run([pub]).result()
    if "+1" in str(observables):
        projector = SparsePauliOp(["II", "IZ", "XI", "XZ"], [0.25, -0.25, 0.25, -0.25])
        pub = (ansatz(), [*observables[:2], [projector]], values)
    (exact,) = StatevectorEstimator().run([pub]).result()
    shape = exact.data.evs.shape
    assert found.data.shape == found.data.evs.shape == found.data.stds.shape == shape
    for name in ("gammas", "biases", "raw_values", "raw_stds", "methods"):
        assert found.metadata[name].shape == shape
    assert_close(found, exact.data.evs)


def test_precision_comes_from_the_pub_then_the_call_then_the_estimator():
    estimator = Estimator(depolarizing(0.05), seed=3, default_precision=0.04)
    pub = (ansatz(), "IZ", [0.0, 1.3])
    found = [
        *estimator.run([(*pub, 0.005), pub], precision=0.02).result(),
        *estimator.run([pub]).result(),
    ]
    for result, precision in zip(found, (0.005, 0.02, 0.04), strict=True):
        assert result.metadata["target_precision"] == precision
        assert 0.8 * precision < result.data.stds < 1.1 * precision


def test_raw_values_show_the_noise_that_was_removed():
    (found,) = Estimator(depolarizing(0.15), seed=4).run([(ansatz(), "ZZ", [0, 1.0])]).result()
    assert_close(found, 1.0)
    assert abs(found.metadata["raw_values"] - 0.84) < 5 * found.metadata["raw_stds"]


@pytest.mark.parametrize(
    ("pubs", "cause"),
    [
        ([(rotation(), "Z")], "'t'"),
        ([(rotation(), "Z", [np.nan])], "NaN"),
        ([(rotation(), "ZZ", [0.1])], "number of qubits"),
        ([(rotation(), {"Z": 1j}, [0.1])], "Hermitian"),
        ([(rotation(), "Z", [0.1], 0.0)], "'precision' is 0"),
        ((rotation(), "Z", [0.1]), r"\[\]"),
    ],
)
def test_bad_pubs_are_refused_by_the_call(pubs, cause):
    with pytest.raises(InputError, match=cause):
        Estimator(depolarizing(0.01)).run(pubs)


def test_bad_options_are_refused_at_once():
    with pytest.raises(InputError, match="Did you mean 'shots'"):
        Estimator(depolarizing(0.01), shot=100)
    with pytest.raises(InputError, match="both set the budget"):
        Estimator(depolarizing(0.01), shots=100, default_precision=0.1)


def test_jobs_do_not_block_keep_their_input_and_can_be_cancelled():
    started, release = threading.Event(), threading.Event()

    def hold(*_):
        started.set()
        assert release.wait(60)

    estimator, circuit, values = Estimator(depolarizing(0), seed=1), rotation(), np.zeros(1)
    with progress.listening(hold):
        first = estimator.run([(circuit, "Z", values)])
    second = estimator.run([(circuit, "Z", values)])
    assert started.wait(60)
    assert (first.status(), second.status()) == (JobStatus.RUNNING, JobStatus.QUEUED)
    circuit.x(0)
    values[0] = 1
    second.cancel()
    release.set()
    assert first.result()[0].data.evs == 1
    with pytest.raises(JobError, match="cancelled"):
        second.result()
    assert first.done() and second.cancelled() and second.in_final_state()


def test_a_refused_budget_fails_the_job_and_not_the_estimator():
    estimator = Estimator(depolarizing(0), seed=1)
    job = estimator.run([(rotation(), "Z", [0.0], 1e-9)])
    with pytest.raises(InputError, match="max_shots"):
        job.result()
    assert job.status() == JobStatus.ERROR
    assert estimator.run([(rotation(), "Z", [0.0])]).result()[0].data.evs == 1


def test_warnings_reach_the_caller_and_the_metadata():
    job = Estimator(depolarizing(0.2), method="none").run([(ansatz(), "ZZ", [0, 1.0], 0.01)])
    with pytest.warns(MitigationWarning, match="predicted bias"):
        (found,) = job.result()
    assert "predicted bias" in found.metadata["warnings"][0]


def test_sampled_fits_are_reused_and_start_from_the_last(monkeypatch):
    warm_starts, original = [], fit_sampled

    def spy(*arguments, **options):
        warm_starts.append(options["warm"] is not None)
        return original(*arguments, **options)

    monkeypatch.setattr(choice, "fit_sampled", spy)
    pub = (ansatz(), "ZZ", [[0.2, 0.9], [0.3, 0.9], [0.3, 0.9], [0.3, 1.7]])
    estimator = Estimator(depolarizing(0.03), seed=1, method="sampled", starts=1)
    (found,) = estimator.run([pub]).result()
    # The last set differs only in a gate that prepares the input state.
    assert warm_starts == [False, True]
    assert not any("no effect" in text for text in found.metadata["warnings"])
    assert_close(found, StatevectorEstimator().run([pub]).result()[0].data.evs)


def test_folded_fits_start_from_the_last_bases_and_lose_nothing(monkeypatch):
    losses = []

    def spy(problem, shots, warm):
        found = fit_folded(problem, shots, warm=warm)
        losses.append(
            (warm is not None, found.history[-1] / fit_folded(problem, shots).history[-1])
        )
        return found

    monkeypatch.setattr(choice, "fit_folded", spy)
    pub = (ansatz(), "ZZ", [[0.2, 0.9], [0.3, 0.9], [1.4, 0.9]])
    (found,) = Estimator(depolarizing(0.03), seed=1).run([pub]).result()
    assert [warm for warm, _ in losses] == [False, True, True]
    assert max(ratio for _, ratio in losses) < 1.02
    assert_close(found, StatevectorEstimator().run([pub]).result()[0].data.evs)


def test_a_directory_keeps_each_set_of_values_as_a_run(tmp_path):
    estimator = Estimator(depolarizing(0.02), seed=1, directory=tmp_path)
    (found,) = estimator.run([(ansatz(), "ZZ", [[0.2, 0.9], [1.0, 0.9]])]).result()
    kept = [Run(folder).collect().values[0] for folder in sorted(tmp_path.iterdir())]
    assert kept == pytest.approx(found.data.evs, abs=1e-12)


def test_a_device_gets_only_confirmed_runs_and_a_repeated_script_pays_nothing(standin):  # noqa: F811
    def run(**more):
        options = {"method": "none", "shots": 200, "seed": 1, "directory": "kept"}
        estimator = Estimator(named_backend("ibm_loop"), **options, **more)
        return estimator.run([(ansatz(), "ZZ", [[0.2, 0.9], [1.0, 0.9]])]).result()[0].data.evs

    with pytest.raises(InputError, match="unconfirmed"):
        run()
    with pytest.raises(InputError, match="max_qpu_seconds"):
        run(confirm=True, max_qpu_seconds=1e-3)
    assert not standin.jobs
    bills = []
    first = run(confirm=lambda bill: bills.append(bill) is None)
    assert (len(bills), len(standin.jobs)) == (1, 2)  # The stand-in takes 200 shots a job.
    assert list(run()) == list(first)
    assert len(standin.jobs) == 2


def test_vqe_reaches_the_ground_state_energy_that_noise_hides():
    algorithms = pytest.importorskip("qiskit_algorithms")
    from qiskit_algorithms.optimizers import NFT

    hamiltonian = SparsePauliOp(["ZZ", "XX", "IZ"], [-1, -1, -0.5])
    ground = np.linalg.eigvalsh(hamiltonian.to_matrix())[0]
    estimator = Estimator(depolarizing(0.1), seed=1, default_precision=0.005)
    solver = algorithms.VQE(estimator, ansatz(), NFT(maxiter=4), initial_point=np.array([0.2, 0.5]))
    found = solver.compute_minimum_eigenvalue(hamiltonian, aux_operators=[hamiltonian])
    energy, _ = found.aux_operators_evaluated[0]
    # Unmitigated, the energy would be 0.22 too high.
    assert abs(energy - ground) < 5 * 0.005
