"""Runs that version 0.1.0 simulated with a transposed gate.

That version wrote the directories in `transposed`, each with 20,000 shots of `pair(gate)`.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit

from pec_denoiser import InputError, MitigationWarning, Run, depolarizing, mitigate
from tests.support import ideal_values

OBSERVABLES = ["X0 X1", "Z0 Z1", "Y0", "Y1"]


def pair(gate):
    circuit = QuantumCircuit(2)
    circuit.u(0.8, 0.3, 0.2, 0)
    circuit.u(0.4, 1, 0.2, 1)
    circuit.cz(0, 1)
    getattr(circuit, gate)(0, 1)
    return circuit


def job(gate, directory):
    options = {"method": "folded", "shots": 20_000, "seed": 1, "directory": directory}
    return mitigate(pair(gate), OBSERVABLES, depolarizing(0.01), **options)


def released(gate, folder):
    return shutil.copytree(Path(__file__).parent / "transposed" / gate, folder / gate)


def is_right(result, gate):
    return np.allclose(result.values, ideal_values(pair(gate), OBSERVABLES), atol=0.1)


@pytest.mark.parametrize("gate", ["ecr", "cy", "dcx"])
def test_a_wrong_run_opens_with_a_warning_and_takes_no_more_shots(tmp_path, gate):
    run = Run(released(gate, tmp_path))
    with pytest.warns(MitigationWarning, match=f"gate {gate} for its transpose.*new directory"):
        result = run.collect()
    assert "transpose" in result.warnings[-1] and not is_right(result, gate)
    with pytest.raises(InputError, match="No shots can be added"):
        run.add_shots(100)
    assert run.status()["state"] == "finished"
    shutil.rmtree(run.directory / "counts")
    for resume in (run.collect, lambda: job(gate, run.directory)):
        with pytest.raises(InputError, match="No shots can be added"):
            resume()


def test_other_runs_go_on(tmp_path):
    job("ecr", tmp_path / "today")
    for gate, directory in (("iswap", released("iswap", tmp_path)), ("ecr", tmp_path / "today")):
        run = Run(directory)
        run.add_shots(100)
        result = run.collect()
        assert is_right(result, gate) and not result.warnings
