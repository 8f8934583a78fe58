import pytest

from tests.execution.client import JOB_SHOTS, tie
from tests.execution.standin import StandIn


@pytest.fixture
def standin(monkeypatch, tmp_path):
    """The stand-in, with this process's client tied to it. No request may break its rules."""
    monkeypatch.chdir(tmp_path)
    service = StandIn()
    service.limits["executions"], service.rate = JOB_SHOTS, (5, 0.0)
    service.accounts = tie(monkeypatch, service.url)
    yield service
    service.close()
    assert service.violations == []
