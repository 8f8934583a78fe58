"""Settings for every test: no network beyond loopback, repeatable property tests, `slow` marks."""

import ipaddress
import signal
import socket
from pathlib import Path

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

#: The files and folders that `make quick` runs. A single test there can be `@pytest.mark.slow`.
QUICK = (
    "circuits",
    "engine",
    "experiment",
    "operators",
    "denoisers/test_table.py",
    "api/test_series.py",
    "calibration/test_model.py",
    "estimation/test_budget.py",
    "execution/test_faults.py",
    "test_imports.py",
    "test_public_face.py",
)


def pytest_itemcollected(item):
    if not any(item.path.is_relative_to(Path(__file__).parent / name) for name in QUICK):
        item.add_marker("slow")


def require_loopback(host):
    """Raise unless `host` names this machine."""
    if isinstance(host, bytes):
        host = host.decode()
    if host in (None, "", "localhost"):
        return
    try:
        if ipaddress.ip_address(host).is_loopback:
            return
    except ValueError:
        pass
    raise OSError(f"tests may reach loopback only, not {host!r}")


def block_network():
    """Make every look-up, connection and datagram of this process pass `require_loopback`."""

    def guard_method(name):
        original = getattr(socket.socket, name)

        def guarded(self, *args):
            if self.family in (socket.AF_INET, socket.AF_INET6):
                require_loopback(args[-1][0])
            return original(self, *args)

        setattr(socket.socket, name, guarded)

    def guard_lookup(name):
        original = getattr(socket, name)

        def guarded(host, *args, **kwargs):
            require_loopback(host)
            return original(host, *args, **kwargs)

        setattr(socket, name, guarded)

    for name in ("connect", "connect_ex", "sendto"):
        guard_method(name)
    for name in ("getaddrinfo", "gethostbyname", "gethostbyname_ex"):
        guard_lookup(name)


block_network()
# A shell starts background jobs with Ctrl-C ignored, and the tests of it need it to arrive.
signal.signal(signal.SIGINT, signal.default_int_handler)
