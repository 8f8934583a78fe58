"""Calibrated runs through samplomatic and the Executor, and dry runs, against the stand-in."""

import signal
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Pauli
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

from pec_denoiser import ExecutionError, Run, mitigate, plan, submit, trotter_circuit
from pec_denoiser._util.ibm_account import named_backend
from pec_denoiser.circuits import concrete
from pec_denoiser.execution.ibm import packing
from pec_denoiser.execution.ibm.programs import program_of
from pec_denoiser.runs.book import Book
from pec_denoiser.runs.run import stored
from tests.calibration.support import over_rotation_slope, tilted
from tests.execution.client import JOB, Command, assert_counted_once
from tests.execution.executor import drawn
from tests.execution.support import only_measuring
from tests.execution.test_ibm import set_error, with_ibms_limits
from tests.support import ideal_values

CIRCUIT = trotter_circuit(model="heisenberg", qubits=2, time=0.15, steps=1, state="neel")
OBSERVABLES = ["Z0", "Z1", "Z0 Z1"]
OPTIONS = {"shots": 8000, "shots_per_draw": 50, "layout": [2, 1], "seed": 1}


@pytest.fixture
def service(standin, monkeypatch):
    with_ibms_limits(standin, monkeypatch)
    return standin


def assert_ideal(result, observables=OBSERVABLES):
    errors = np.abs(result.values - ideal_values(CIRCUIT, observables))
    assert result.noise == "calibrated"
    assert np.all(errors < 4 * np.hypot(result.stds, result.biases))
    assert np.all(np.hypot(result.stds, result.biases) < 0.1)
    assert errors.max() < np.abs(result.raw_values - ideal_values(CIRCUIT, observables)).max() / 2


@pytest.mark.filterwarnings("error:.*published data")
def test_a_calibrated_run_is_right_on_a_device_that_has_changed(service, monkeypatch):
    backend, bind, bound = named_backend("ibm_loop"), concrete.bound, []
    monkeypatch.setattr(concrete, "bound", lambda *given: bound.append(given) or bind(*given))
    service.recalibrate(lambda props: set_error(props, ("cz",), 0.05))
    run = submit(CIRCUIT, OBSERVABLES, backend, "run", confirm=True, **OPTIONS)
    assert run.calibration is None
    assert_ideal(run.collect())
    assert len(bound) == 1  # The example for the report.
    (job,) = service.jobs
    assert all(hasattr(item, "samplex") for item in job.program.items)

    # IBM cycles through a job's rows for each shot, so a second item of a template only adds size.
    assert sorted(job.program.passthrough_data["rows"]) == list(range(160))
    rows = Book(stored("run").directory, []).stored_rows(0)
    assert len(job.program.items) == len({id(row.template) for row in rows})
    ((published, learned),) = Run("run").calibration.gate_errors.values()
    assert learned > 1.25 * published

    Run("run").add_shots(1000, confirm=True)
    assert_ideal(Run("run").collect())
    assert_ideal(Run("run").estimate("Z0 - Z1 + Z0 Z1 - Z0 + Z1"), ["Z0 Z1"])
    assert_counted_once(service, "run", 9000)


def test_fractional_gates_run_with_our_own_twirls(service):
    options = OPTIONS | {"twirled_gate": "rzz", "shots": 12_000, "shots_per_draw": 75}
    submit(CIRCUIT, OBSERVABLES, named_backend("ibm_loop"), "run", confirm=True, **options)
    assert_ideal(Run("run").collect())
    Run("run").add_shots(1500, confirm=True)
    assert_ideal(Run("run").collect())
    items = [item for job in service.jobs for item in job.program.items]
    gates = {name for item in items for name in item.circuit.count_ops()}
    assert "rzz" in gates and "cz" not in gates and not any(hasattr(i, "samplex") for i in items)
    assert_counted_once(service, "run", 13_500)


def test_measuring_branches_get_our_own_twirls_beside_ibms(service, monkeypatch):
    only_measuring(monkeypatch)
    options = OPTIONS | {"method": "sampled", "starts": 1, "shots": 12_000, "shots_per_draw": 75}
    options["terms"] = "own"
    backend = named_backend("ibm_plain")
    assert_ideal(mitigate(CIRCUIT, OBSERVABLES, backend, directory="run", confirm=True, **options))
    items = [item for job in service.jobs for item in job.program.items]
    kinds = {(hasattr(i, "samplex"), "if_else" in i.circuit.count_ops()) for i in items}
    assert kinds == {(True, False), (False, True)}
    assert_counted_once(service, "run", 12_000)


def rx_device():
    return GenericBackendV2(3, ["rz", "rx", "cz"], coupling_map=[[0, 1], [1, 2]], seed=1)


@pytest.mark.parametrize("device", [FakeSherbrooke, rx_device])
def test_a_samplex_fills_our_template_with_twirls_of_the_same_circuit(device):
    circuit = trotter_circuit(3, 0.7, 1, periodic=False, state="neel")
    options = {"calibrate": True, "layout": [2, 1, 0], "shots": 8000, "max_bases": 3, "seed": 1}
    made = plan(circuit, ["Z0", "X1 Y2"], device(), **options)
    rows, _ = packing.pack(made.workload, 1).rows(made.workload)
    assert all(row.boxed for row in rows)
    rows, rng, flipped = [*rows[:10], *rows[:10]], np.random.default_rng(0), 0

    def unitary(template, angles):
        gates = QuantumCircuit(3)
        for item in template.assign_parameters(angles).data:
            if item.name not in ("barrier", "delay", "measure"):
                qubits = [gates.qubits[2 - template.find_bit(q).index] for q in item.qubits]
                gates.append(CircuitInstruction(item.operation, qubits))
        return Operator(gates)

    program = program_of(rows, 1, "label")
    places = iter(program.passthrough_data["rows"])
    for item in program.items:
        template, table, outputs = drawn(item, rng)
        for angles, flips in zip(table, outputs["measurement_flips.outcome"], strict=True):
            row = rows[next(places)]
            assert template is row.template
            # All that is left is a Pauli before the measurement, which flips the bits it says.
            left = unitary(template, angles) @ unitary(*row[:2]).adjoint()
            unflipped = Operator(Pauli((np.zeros(3), flips[0]))).data @ left.data
            assert np.abs(np.diag(unflipped)) == pytest.approx(1, abs=1e-6)
            flipped += flips.sum()
    assert 15 < flipped < 45


def test_coherent_errors_of_pulses_cancel_in_ibms_twirls():
    device = GenericBackendV2(2, ["rz", "sx", "x", "cz"], seed=1)
    options = {"calibrate": True, "layout": [0, 1], "shots": 8000, "terms": "own", "seed": 1}
    made = plan(tilted(), "Y0", device, **options)
    rows, places = packing.pack(made.workload, 1).rows(made.workload)
    experiment, rng = made.estimation.experiment, np.random.default_rng(0)
    groups = map(experiment.group_of, experiment.settings)
    index = next(k for k, group in enumerate(groups) if not group.calibrates)
    items = program_of([rows[places[index]]] * 600, 1, "label").items
    templates, tables, outputs = zip(*(drawn(item, rng) for item in items), strict=True)
    flips = np.concatenate([each["measurement_flips.outcome"][:, 0, 0] for each in outputs])
    slope, error = over_rotation_slope(templates[0], np.concatenate(tables), flips)
    # Without the way through |+⟩, cos(0.6)·π/2 = 1.3 is left.
    assert abs(slope) < 4 * error < 0.5


def test_the_size_of_a_request_with_templates_is_kept(service, monkeypatch):
    with_ibms_limits(service, monkeypatch, bytes=200_000)
    service.hold = True
    submit(CIRCUIT, OBSERVABLES, named_backend("ibm_loop"), "run", confirm=True, **OPTIONS)
    assert len(service.jobs) > 1


CALIBRATED_JOB = JOB.replace('"none"', '"folded"').replace("600", "8000").replace("= 50", "= 80")


def test_a_calibrated_run_is_killed_and_resumed(standin, tmp_path, monkeypatch):
    standin.limits["executions"] = 4000
    (tmp_path / "job.toml").write_text(CALIBRATED_JOB)

    def command(stop=None):
        arguments = ("run", "job.toml", "--out", "run", "--yes", "--json")
        return Command(tmp_path, *arguments, url=standin.url, stop=stop, job_shots=4000)

    for stop in (("before", "jobs/", 2), ("before", "counts", 2)):
        assert command((signal.SIGKILL, *stop)).wait().code == -signal.SIGKILL
    result = command().json()
    assert len(standin.jobs) > 1 and set(standin.per_chunk().values()) == {1}
    assert_counted_once(standin, "run", 8000)
    assert result["noise"] == "calibrated"
    ideal = ideal_values(stored("run").circuits[0][0], ["Z0", "X0 X1"])
    for row, value in zip(result["observables"], ideal, strict=True):
        assert abs(row["value"] - value) < 4 * np.hypot(row["std"], row["bias"]) < 0.6


def test_a_dry_run_checks_the_real_jobs_and_keeps_nothing(service, tmp_path):
    made = plan(CIRCUIT, OBSERVABLES, named_backend("ibm_loop"), **OPTIONS | {"shots": 4010})
    with pytest.raises(ExecutionError, match=r"did not take the dry run.*Flex"):
        made.dry_run()
    assert not service.jobs

    service.devices.append("mock_loop")
    service.script = [None, "no-flips"]
    made = plan(CIRCUIT, OBSERVABLES, named_backend("ibm_loop"), **OPTIONS | {"shots": 4010})
    good, bad = made.dry_run()
    assert (good["shots"], good["fault"], good["ibm_qpu_seconds"]) == (4000, None, 2)
    assert "which bits each twirl has flipped" in bad["fault"]
    assert good["qpu_seconds"] + bad["qpu_seconds"] == made.qpu_seconds
    assert not list(tmp_path.iterdir())

    Path("job.toml").write_text(JOB)
    command = Command(tmp_path, "run", "job.toml", "--dry-run", "--json", url=service.url)
    assert [job["fault"] for job in command.json()["jobs"]] == [None] * 3
    service.script = ["fail"]
    failed = Command(tmp_path, "submit", "job.toml", "--dry-run", url=service.url).wait()
    assert failed.code == 3 and "fridge is warm" in failed.out
    assert {job.request["backend"] for job in service.jobs} == {"mock_loop"}
    assert not Path("runs").exists()
