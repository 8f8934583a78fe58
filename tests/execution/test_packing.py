"""Jobs within IBM's limits, and the checks that come before them."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeManilaV2

from pec_denoiser import InputError, MitigationWarning, depolarizing, plan, trotter_circuit
from pec_denoiser._util.ibm_account import named_backend
from pec_denoiser.execution.ibm import packing
from pec_denoiser.execution.ibm.conformance import check_circuits
from pec_denoiser.experiment.settings import Setting

CIRCUIT = trotter_circuit(model="heisenberg", qubits=2, time=0.3, steps=1, state="neel")


@pytest.fixture(scope="module")
def planned():
    return plan(CIRCUIT, ["Z0", "X0", "Y0"], FakeManilaV2(), method="none")


def packed(planned, shots, unit):
    settings = [Setting(index % 3, "", count) for index, count in enumerate(shots)]
    experiment = replace(planned.estimation.experiment, settings=settings, unit=unit)
    return packing.pack(
        replace(planned.estimation, experiment=experiment).workload([planned.candidate.denoised]), 0
    )


@pytest.mark.parametrize(
    ("shots", "unit", "most_jobs"),
    [
        ([70_000, 29_000, 1000], 100, 1),
        ([70_037, 29_000, 1000], 100, 2),
        ([7], 100, 1),
        ([25_000_000], 25_000, 3),
        ([29_970_000, 14_985_000, 45_000], 45_000, 5),
        ([700_001, 299_000, 3], 1, 2),
        ([3] * 5000, 1, 1),
        ([], 1, 0),
    ],
)
def test_every_shot_is_placed_once_in_few_jobs(planned, shots, unit, most_jobs):
    chunks, placed = packed(planned, shots, unit).chunks, Counter()
    for chunk in chunks:
        assert chunk.shots * len(chunk.rows) <= 1e7
        for row in chunk.rows:
            placed[row] += chunk.shots
    assert placed == dict(enumerate(shots))
    assert len(chunks) <= most_jobs


def test_every_stretch_of_a_run_has_the_same_mix(planned):
    shots = np.array([24_000_000, 4_500_000, 1_500_000])
    chunks = packed(planned, shots.tolist(), 30_000).chunks
    rows = np.concatenate([chunk.rows for chunk in chunks])
    assert len(chunks) > 2
    for stretch in np.split(rows, 10):
        assert np.abs(np.bincount(stretch, minlength=3) - shots / 300_000).max() <= 2


def test_a_circuit_beyond_a_whole_job_is_refused(planned, monkeypatch):
    monkeypatch.setattr(packing, "LIMITS", packing.LIMITS._replace(instructions=60))
    with pytest.raises(InputError, match=r"single circuit needs \d+ instructions"):
        packed(planned, [100], 10)


def test_the_plan_counts_jobs_and_the_length_of_the_circuit():
    options = {"method": "none", "shots": 10**6}
    short = plan(CIRCUIT, "Z0", FakeManilaV2(), **options)
    assert (short.jobs, short.qpu_seconds) == (1, short.to_dict()["device"]["qpu_seconds"])
    # 6 s for the job; for each shot 0.25 ms of rest, and some 15 µs of gates, readout and reset.
    assert 6 + 255 < short.qpu_seconds < 6 + 275
    assert "1,000,000" in str(short)

    slow = CIRCUIT.copy()
    slow.delay(1, 0, unit="ms")
    with pytest.warns(MitigationWarning, match="over max_qpu_seconds = 600"):
        long = plan(slow, "Z0", FakeManilaV2(), max_qpu_seconds=600, **options)
    assert long.qpu_seconds - short.qpu_seconds == pytest.approx(1000, abs=1)

    simulated = plan(CIRCUIT, "Z0", depolarizing(0.01), **options)
    assert (simulated.jobs, simulated.qpu_seconds, simulated.to_dict()["device"]) == (None,) * 3


def test_conformance_looks_at_angles_couplers_branches_and_faulty_qubits(monkeypatch):
    backend = FakeFractionalBackend()

    def check(gate, *arguments, conditional=False):
        circuit = QuantumCircuit(5, 1)
        circuit.measure(3, 0)
        if conditional:
            with circuit.if_test((0, 1)):
                getattr(circuit, gate)(*arguments)
        else:
            getattr(circuit, gate)(*arguments)
        check_circuits([circuit], backend.target, backend.properties(), "it")

    check("rzz", np.pi / 2, 0, 1)
    check("cx", 3, 4, conditional=True)
    for angle in (-0.1, 1.6):
        with pytest.raises(InputError, match="angle"):
            check("rzz", angle, 0, 1)
    for gate in (("h", 0), ("cx", 0, 4)):
        for conditional in (False, True):
            with pytest.raises(InputError, match="not an instruction"):
                check(*gate, conditional=conditional)
    monkeypatch.setattr(type(backend.properties()), "faulty_qubits", lambda self: [4])
    with pytest.raises(InputError, match="faulty qubit"):
        check("x", 4, conditional=True)


def test_fake_backends_by_name():
    for name in ("fake_manila", "FAKE_Manila", "FakeManilaV2", " fake-manila "):
        assert isinstance(named_backend(name), FakeManilaV2)
    for name in ("fake_manilla", "manila"):
        with pytest.raises(InputError, match="Did you mean 'fake_manila'"):
            named_backend(name)
    with pytest.raises(InputError, match="no fractional gates"):
        named_backend("fake_manila", fractional=True)
