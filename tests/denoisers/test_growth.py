"""Deep walls grown from shallow ones, and strong noise reached from weak noise."""

import numpy as np
import pytest

from pec_denoiser import analysis, depolarizing, fit, trotter_circuit
from pec_denoiser.denoisers.sampled.channels import WallChannels
from pec_denoiser.denoisers.sampled.frobenius import with_gamma
from pec_denoiser.denoisers.sampled.growth import _deepened
from pec_denoiser.denoisers.walls.bonds import half_layers
from pec_denoiser.denoisers.walls.brickwall import ETA, PARAMETERS, Ansatz
from pec_denoiser.engine.dense.chain import Chain
from pec_denoiser.noise.backend import Backend


@pytest.mark.parametrize("epsilon", [0.1, 0.8, 1.3])
def test_the_penalty_on_gamma_has_its_derivatives_and_never_hides_a_gain(epsilon):
    logs, step = np.array([9.0, 11.0]), 1e-6
    loss, slope, by_log = with_gamma(epsilon, logs)
    assert slope == pytest.approx((with_gamma(epsilon + step, logs)[0] - loss) / step, rel=1e-4)
    assert by_log == pytest.approx((with_gamma(epsilon, logs + step / 2)[0] - loss) / step)
    assert with_gamma(0.98, logs)[0] < 1


@pytest.mark.parametrize("entangling", [True, False])
@pytest.mark.parametrize("depth", [1, 2])
def test_new_layers_leave_the_unitary_branches_as_they_were(entangling, depth):
    # A ring of 3 has three half layers. The scatter of the new angles moves entries by about 0.1.
    compiled = Backend(depolarizing(0)).compile(trotter_circuit(3, 1.0, 1))
    colours, rng = half_layers(compiled.blocks(), 3), np.random.default_rng(0)
    old, new = (
        WallChannels(compiled.noise, Ansatz(entangling), colours * d) for d in (depth, depth + 2)
    )
    rows = rng.uniform(-1, 1, (len(old.bonds), PARAMETERS))
    rows[:, ETA] = 0
    grown = _deepened(rows, new, len(colours), np.pi / 8, rng)
    before, after = (
        Chain(wall.bonds, 3).forward(wall.matrices(at), np.eye(64))
        for wall, at in ((old, rows), (new, grown))
    )
    assert np.sum(before * after) / 64 > 0.9


def test_depth_four_reaches_the_best_known_minimum():
    # Backwards in time, so that the first angle tried has the wrong sign.
    found = fit(trotter_circuit(8, -1.0, 32), depolarizing(0.01), depth=4, starts=1)
    assert found.epsilon <= 0.061


def test_strong_noise_is_not_answered_by_erasing_everything():
    circuit, noise = trotter_circuit(8, 1.0, 16), depolarizing(0.1)
    found = fit(circuit, noise, starts=1)
    assert found.epsilon < 0.99 < found.epsilon_before
    bare = analysis.correlator(circuit, noise)
    assert 5 * bare < analysis.correlator(circuit, noise, denoiser=found) < 0.18
