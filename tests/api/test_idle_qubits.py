"""Idle qubits of a wide circuit are left out, unless a table or a run was made with them."""

import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2

from pec_denoiser import InputError, Run, depolarizing, fit, mitigate, submit
from pec_denoiser.circuits import compiled

JOB = {"shots": 4000, "seed": 1, "method": "folded"}


def bell(width):
    circuit = QuantumCircuit(width)
    circuit.h(3)
    circuit.cx(3, 9)
    return circuit


def test_only_active_and_observed_qubits_are_fitted_and_run(tmp_path):
    job = bell(156), ["Z3 Z9", "Z100"], GenericBackendV2(5, seed=1)
    run = submit(*job, tmp_path, **JOB)
    assert len(run.denoiser.fitted_for.qubits) == 3
    assert run.collect().values == pytest.approx([1, 1], abs=0.03)
    assert mitigate(*job, **JOB, denoiser=run.denoiser).values == pytest.approx([1, 1], abs=0.03)
    run.add_shots(100)
    with pytest.raises(InputError, match="did not measure"):
        run.estimate("Z4")


def test_a_table_and_a_run_with_idle_qubits_go_on(tmp_path, monkeypatch):
    job = bell(14), "Z3 Z9", depolarizing(0.02)
    with monkeypatch.context() as patch:
        patch.setattr(compiled, "KEPT_WHOLE", 14)
        table = fit(*job, method="folded")
        submit(*job, tmp_path, **JOB)
    assert len(table.fitted_for.qubits) == 14
    assert mitigate(*job, **JOB, denoiser=table).values[0] == pytest.approx(1, abs=0.03)
    Run(tmp_path).add_shots(1000)
    assert mitigate(*job, **JOB, directory=tmp_path).shots == 5000
    assert Run(tmp_path).estimate("Z0").values[0] == pytest.approx(1, abs=0.03)
