"""The published data of IBM's devices, served as they are, and what is sent to each device."""

from functools import cache

import dateutil.parser
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.utils import backend_decoder

from pec_denoiser import InputError, mitigate
from pec_denoiser._util.ibm_account import fake_backends, named_backend
from tests.execution.standin import files_of, instructions

HERONS = ["aachen", "boston", "fez", "kingston", "marrakesh", "pittsburgh", "torino"]
NIGHTHAWKS = ["berlin", "miami", "nighthawk"]
EAGLES = ["brisbane", "brussels", "cusco", "kawasaki", "kyiv", "kyoto", "osaka", "quebec"]
EAGLES += ["sherbrooke", "strasbourg", "washington"]

CIRCUIT = QuantumCircuit(2)
CIRCUIT.h([0, 1])
CIRCUIT.rzz(0.8, 0, 1)
OBSERVABLES, IDEAL = ["X0", "Y0 Z1"], [np.cos(0.8), np.sin(0.8)]


@pytest.fixture
def serve(standin, monkeypatch):
    """Makes the stand-in serve a snapshot, and gives the device's name."""
    # Most of the client's time goes into reading the same few dates and making them local.
    monkeypatch.setattr(backend_decoder, "utc_to_local_all", lambda properties: properties)
    monkeypatch.setattr(dateutil.parser, "isoparse", cache(dateutil.parser.isoparse))

    def serving(name):
        standin.conf, standin.props = files_of(fake_backends()[f"fake_{name}"])
        device = f"ibm_{name}"
        standin.devices = standin.fractional = [device]
        return device

    return serving


def values_on(backend, **options):
    options |= {"method": "folded", "shots": 200, "calibrate": False, "seed": 1}
    result = mitigate(CIRCUIT, OBSERVABLES, backend, directory="run", confirm=True, **options)
    assert np.all(np.abs(result.values - IDEAL) < 4 * result.stds)
    assert np.all(result.stds < 0.11)


def gates_sent(standin):
    sent = (i for job in standin.jobs for circuit in job.circuits for i in instructions(circuit))
    return {name for name, qubits, _ in sent if len(qubits) == 2 and name != "barrier"}


@pytest.mark.parametrize("fractional", [False, True], ids=["plain", "fractional"])
@pytest.mark.parametrize("name", HERONS + NIGHTHAWKS + EAGLES)
def test_each_device_gives_the_ideal_values_or_the_true_cause(standin, serve, name, fractional):
    device = serve(name)
    if fractional and name in (*EAGLES, "nighthawk"):
        with pytest.raises(InputError, match="has no fractional gates"):
            named_backend(device, fractional=True)
    elif name == "kyoto":  # Its file gives every ECR gate an error of 1.
        with pytest.raises(InputError, match="no working couplers"):
            values_on(named_backend(device, fractional=False))
        assert not standin.jobs
    else:
        values_on(named_backend(device, fractional=fractional))
        fixed = {"cz", "ecr", "cx"}.intersection(standin.conf["basis_gates"])
        assert gates_sent(standin) == ({"rzz"} if fractional and name in HERONS else fixed)


@pytest.mark.parametrize("fractional", [False, True], ids=["plain", "fractional"])
def test_a_coupler_of_fez_whose_rzz_was_not_benchmarked_is_used(standin, serve, fractional):
    device = serve("fez")
    errors = {
        (gate["gate"], *gate["qubits"]): entry["value"]
        for gate in standin.props["gates"]
        for entry in gate["parameters"]
        if entry["name"] == "gate_error"
    }
    unmeasured = [pair for (name, *pair), error in errors.items() if name == "rzz" and error == 1]
    layout = min(unmeasured, key=lambda pair: errors["cz", *pair])
    values_on(named_backend(device, fractional=fractional), layout=layout)
    assert gates_sent(standin) == {"rzz" if fractional else "cz"}
