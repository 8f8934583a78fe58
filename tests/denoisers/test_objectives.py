"""Analytic gradients against finite differences, and the figures that the fits must reach."""

import numpy as np
import pytest
from qiskit.quantum_info import PTM, SuperOp
from qiskit_aer.noise import depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pec_denoiser import depolarizing, fit, trotter_circuit
from pec_denoiser.denoisers.sampled.channels import WallChannels
from pec_denoiser.denoisers.sampled.frobenius import Frobenius
from pec_denoiser.denoisers.sampled.observables_loss import ObservablesLoss
from pec_denoiser.denoisers.sampled.optimiser import log_gammas
from pec_denoiser.denoisers.walls.bonds import half_layers
from pec_denoiser.denoisers.walls.brickwall import ETA, PARAMETERS, Ansatz
from pec_denoiser.engine.dense.distance import distance
from pec_denoiser.noise.backend import Backend
from pec_denoiser.operators.observables import parse
from tests.support import noisy_simulator


@pytest.mark.parametrize("name", ["frobenius", "observables"])
@pytest.mark.parametrize(
    "backend", [noisy_simulator("coherent"), FakeManilaV2()], ids=["aer", "device"]
)
def test_gradient_matches_finite_differences(name, backend):
    rng = np.random.default_rng(0)
    compiled = Backend(backend).compile(trotter_circuit(3, 1.0, 2, periodic=False))
    layers = half_layers(compiled.blocks(), 3) * 2
    channels = WallChannels(compiled.noise, Ansatz(), layers)
    if name == "frobenius":
        objective = Frobenius(compiled.blocks(), channels.bonds, 3, rng)
    else:
        observables = [parse(text, [3]) for text in ("Z0", "X1 Y2 - 0.5 Z1")]
        objective = ObservablesLoss(
            compiled.blocks(), compiled.readout, layers, observables, shots=100, window=3
        )
    rows = rng.uniform(-1, 1, (len(channels.bonds), PARAMETERS))
    logs, slopes = log_gammas(rows[:, ETA])
    _, environments, by_log = objective(channels.matrices(rows), logs)
    gradient = channels.gradient(environments)
    gradient[:, ETA] += by_log * slopes

    for place in np.ndindex(rows.shape):
        step = np.zeros_like(rows)
        step[place] = 1e-6
        up, down = (
            objective(channels.matrices(at), log_gammas(at[:, ETA])[0])[0]
            for at in (rows + step, rows - step)
        )
        assert gradient[place] == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-7)


def test_epsilon_is_the_frobenius_distance_of_superoperators():
    circuit, error = trotter_circuit(4, 1.0, 4), SuperOp(depolarizing_error(0.16 / 15, 2))
    noisy = SuperOp(np.eye(256))
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        noisy = noisy.compose(SuperOp(item.operation), qubits).compose(error, qubits)
    expected = np.sum(np.abs(PTM(noisy).data - PTM(circuit).data) ** 2) / 256
    assert expected == pytest.approx(0.0276820982, abs=1e-8)
    blocks = Backend(depolarizing(0.01)).compile(circuit).blocks()
    assert distance(blocks, 4, np.random.default_rng(0)) == pytest.approx((expected, 0), abs=1e-10)


@pytest.mark.parametrize(("depth", "target"), [(1, 0.142), (2, 0.093)])
def test_the_papers_chain(depth, target):
    found = fit(trotter_circuit(8, 1.0, 32), depolarizing(0.01), depth=depth)
    assert found.epsilon_before == pytest.approx(0.856, abs=0.004)
    assert found.epsilon + 3 * found.epsilon_error <= target
    assert found.table().walls[0].shared


def test_cap_on_gamma_binds_and_costs_accuracy():
    circuit = trotter_circuit(4, 1.0, 16)
    free, capped = (fit(circuit, depolarizing(0.01), max_gamma=cap) for cap in (None, 2.0))
    assert free.gamma > 3
    assert 1.98 < capped.gamma <= 2.0
    assert free.epsilon < capped.epsilon < capped.epsilon_before


def test_an_open_chain_gets_parameters_per_bond():
    found = fit(trotter_circuit(5, 1.0, 8, periodic=False), depolarizing(0.01), starts=1)
    (wall,) = found.table().walls
    assert [[c.qubits for c in layer] for layer in wall.half_layers] == [
        [(1, 2), (3, 4)],
        [(0, 1), (2, 3)],
    ]
    assert len({c.eta for layer in wall.half_layers for c in layer}) == 4
    assert found.epsilon < found.epsilon_before / 3
