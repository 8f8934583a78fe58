"""The circuits that a device would get, through Runtime's own local mode."""

import numpy as np
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Executor
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.stats import chi2

from pec_denoiser import plan, trotter_circuit
from pec_denoiser.execution.batching import JobRow
from pec_denoiser.execution.ibm.programs import program_of
from tests.execution.support import only_measuring
from tests.support import tails_of

SHOTS = 3000


def test_dynamic_circuits_in_local_mode_agree_with_the_fast_route(monkeypatch):
    only_measuring(monkeypatch)
    backend = AerSimulator.from_backend(FakeManilaV2())
    circuit = trotter_circuit(model="heisenberg", qubits=2, time=0.3, steps=2, state="neel")
    options = {"method": "sampled", "objective": "frobenius", "starts": 1, "layout": [3, 2]}
    planned = plan(circuit, ["Z0 Z1", "X0 Y1"], backend, seed=1, **options)
    program, experiment = planned.candidate.denoised, planned.estimation.experiment
    tails = tails_of(program)
    # With a seed, all circuits of a job share one random stream, and near seeds overlap.
    seeds = np.random.default_rng(1).integers(2**62, size=len(experiment.settings)).tolist()

    statistic, dynamic = 0.0, 0
    for index, seed in enumerate(seeds):
        literal = planned.workload.qiskit(index)
        dynamic += "if_else" in literal.count_ops()
        executor = Executor(backend)
        executor.options.simulator.seed_simulator = seed
        bits = executor.run(program_of([JobRow(literal, np.zeros(0))], SHOTS, "local")).result()[0][
            "outcome"
        ]
        expected = SHOTS * tails.probabilities(planned.workload.circuit(index))
        statistic += np.sum((np.bincount(bits @ [1, 2], minlength=4) - expected) ** 2 / expected)
    assert dynamic >= 2
    assert statistic < chi2.isf(1e-4, 3 * len(seeds))
