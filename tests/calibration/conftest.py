"""One calibrated run on an imperfect device, which many tests look at."""

import pytest

from tests.calibration.support import CHAIN, EVERY_Z, line, run


@pytest.fixture(scope="session")
def first():
    return run(CHAIN, EVERY_Z, line())
