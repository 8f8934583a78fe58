"""The one dense pass for many operators, against the sparse engine's pass for each."""

import numpy as np
import pytest
from qiskit.quantum_info import random_unitary

from pec_denoiser.calibration import sensitivity
from pec_denoiser.circuits.twirls import CzCircuit
from pec_denoiser.noise.rates import RateModel
from pec_denoiser.operators.paulis import PauliSum


@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.parametrize("kept_bytes", [1 << 20, 1 << 12])
def test_both_engines_give_the_same_derivatives(fractional, kept_bytes, monkeypatch):
    layers = [((0, 3), (1, 2)), ((0, 1),)]
    if fractional:
        layers = [tuple((*gate, 0.7) for gate in layer) for layer in layers]
    model, rng = RateModel.covering(layers, [(2, 3)], 4, waits=False), np.random.default_rng(1)
    rounds = [[random_unitary(2, seed=4 * k + q).data for q in range(4)] for k in range(5)]
    parts = [*model.sites(CzCircuit(2 * layers, np.array(rounds))), *model.joint_sites]
    found = sensitivity.Sensitivity(parts, rng.uniform(0, 0.005, model.size))
    operators = [PauliSum.collect(rng.integers(4, size=(n, 4)), rng.normal(size=n)) for n in (1, 9)]
    operators += [operators[0].select([]), PauliSum.from_dict({"Y3": 2.0}, 4)]
    states = sensitivity.probe_inputs(4)

    monkeypatch.setattr("pec_denoiser.engine.dense.derivatives._KEPT_BYTES", kept_bytes)
    monkeypatch.setattr(sensitivity, "_TOGETHER", 3)
    dense = np.array(list(found.of_each(operators, states)))
    for name, value in (("_DENSE", 0), ("_THRESHOLD", 0), ("_STEP", 1e-7)):
        monkeypatch.setattr(sensitivity, name, value)
    assert np.abs(dense).max() > 1
    np.testing.assert_allclose(dense, list(found.of_each(operators, states)), atol=1e-5)
