"""The prior's assumed constants hardly move what a calibration of 4 qubits has learned."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from pec_denoiser import Calibration
from pec_denoiser.noise import prior
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.calibrated import published_prior, with_rates
from tests.compatibility import two_cz

ASSUMED = ["_UNLISTED", "_UNLISTED_CROSSTALK", "_JOINT_FLIP", "_PUBLISHED_WIDTH", "_UNLISTED_WIDTH"]


@pytest.fixture(scope="module")
def calibration():
    return Calibration.load(Path(__file__).parents[1] / "fixtures/two-cz/calibrated/noise.json")


@pytest.fixture(scope="module")
def noise(calibration):
    backend = Backend(two_cz.backend("calibrated"))
    placement = backend.place([two_cz.circuit()], layout=calibration.qubits)
    return with_rates(placement, backend, known=(calibration.prior, calibration.rates))[0].noise


def gate_errors(calibration):
    return [learned for _, learned in calibration.gate_errors.values()]


def test_the_same_figures_give_the_stored_prior(calibration, noise):
    for found, stored in zip(published_prior(noise)[1:], calibration.prior[1:], strict=True):
        np.testing.assert_allclose(found, stored, atol=1e-12)


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize("name", ASSUMED)
def test_half_or_twice_an_assumed_constant(name, factor, calibration, noise, monkeypatch):
    monkeypatch.setattr(prior, name, factor * getattr(prior, name))
    other = replace(calibration, prior=published_prior(noise))
    assert not np.allclose(other.prior.widths, calibration.prior.widths)
    assert gate_errors(other) == pytest.approx(gate_errors(calibration), rel=0.01)
