"""Settings for every test: seeded Hypothesis, no display, and no host but loopback."""

import ipaddress
import os
import socket

# Test processes run side by side, so threads inside them would only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


def is_loopback(host):
    try:
        return host in (None, "", "localhost") or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    """Block other hosts, and fail afterwards even if a client swallowed the refusal."""
    addressed = []
    lookup, connect = socket.getaddrinfo, socket.socket.connect

    def check(host):
        if not is_loopback(host):
            addressed.append(host)
            raise OSError(f"tests may address loopback only, not {host}")

    def guarded_lookup(host, *args, **kwargs):
        check(host)
        return lookup(host, *args, **kwargs)

    def guarded_connect(self, address):
        if self.family in (socket.AF_INET, socket.AF_INET6):
            check(address[0])
        return connect(self, address)

    monkeypatch.setattr(socket, "getaddrinfo", guarded_lookup)
    monkeypatch.setattr(socket.socket, "connect", guarded_connect)
    yield
    assert not addressed, f"the test addressed {addressed}"
