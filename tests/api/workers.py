"""Run by test_python_objects.py: a parent that has worked, and then starts workers."""

import multiprocessing
import threading
import warnings

from qiskit import QuantumCircuit
from qiskit.providers import JobError
from qiskit.providers.fake_provider import GenericBackendV2

from pec_denoiser import Estimator, depolarizing, mitigate
from pec_denoiser._util import progress

PATIENCE = 90
inherited = {}


def triangle(width=3):
    circuit = QuantumCircuit(width)
    circuit.ry(0.8, range(width))
    for qubit in range(width):
        circuit.cx(qubit, (qubit + 1) % width)
    return circuit


def seeded_values():
    """Routing starts Qiskit's threads, and a density matrix of 8 qubits Aer's."""
    line = GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], seed=1)
    job = {"shots": 1000, "seed": 1, "method": "folded"}
    return [
        mitigate(triangle(), "Z0", line, **job).values[0],
        mitigate(triangle(), "Z0", depolarizing(0.02), route="literal", **job).values[0],
        mitigate(triangle(8), "Z0", depolarizing(0.02), **job | {"method": "none"}).values[0],
    ]


def estimate(estimator=None):
    job = (estimator or inherited["estimator"]).run([(triangle(), ["IIZ", "IXX"])])
    return tuple(job.result()[0].data.evs)


def unfinished_job():
    try:
        return inherited["job"].result()
    except JobError as error:
        return str(error)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    expected = seeded_values()
    estimator = inherited["estimator"] = Estimator(depolarizing(0.02), method="none", shots=10**8)
    drawn = [estimate()]
    started, release = threading.Event(), threading.Event()
    # A job that stands in the middle of its work, with whatever locks it holds there.
    with progress.listening(lambda *_: (started.set(), release.wait(PATIENCE))):
        inherited["job"] = estimator.run([(triangle(), "IIZ")])
    assert started.wait(PATIENCE)
    for method in ("fork", "spawn"):
        with multiprocessing.get_context(method).Pool(1) as pool:
            release.set()
            assert pool.apply_async(seeded_values).get(PATIENCE) == expected
            drawn += [pool.apply_async(estimate, [estimator]).get(PATIENCE) for _ in range(2)]
            if method == "fork":
                drawn.append(pool.apply_async(estimate).get(PATIENCE))
                assert "forked from" in pool.apply_async(unfinished_job).get(PATIENCE)
        drawn.append(estimate())
        assert len(set(drawn)) == len(drawn), drawn
        print(method, flush=True)
