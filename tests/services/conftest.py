import socket

import pytest

from tests.services.pretend import Pretend
from torchhydro.config import load_config
from torchhydro.services import read_source


@pytest.fixture(scope="session")
def _server():
    pretend = Pretend()
    yield pretend
    pretend.server.shutdown()


@pytest.fixture(autouse=True)
def services(_server, tmp_path, monkeypatch):
    """Every service is the pretend one, its clock is ours, waits take no time, and only loopback can be reached."""
    _server.reset()
    _server.waits, strays = [], []
    for name in ("API_USGS_PAT", "OPEN_METEO_API_KEY", "HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.lower(), raising=False)
    monkeypatch.setenv("NO_PROXY", "*")
    monkeypatch.setenv("TORCHHYDRO_SERVICES_URL", _server.url)
    monkeypatch.setenv("TORCHHYDRO_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("torchhydro.services.session.now", lambda: _server.now)
    monkeypatch.setattr("torchhydro.services.session.wait", _server.waits.append)
    monkeypatch.setattr("torchhydro.services.open_meteo._spent", [])
    monkeypatch.setattr("dataretrieval.transport.retry.RetryPolicy.backoff", lambda *_: 0.0)
    # Loading the certificates takes longer than a request on loopback, which needs none.
    monkeypatch.setattr("ssl.SSLContext.load_verify_locations", lambda *_, **__: None)

    def only_loopback(function, host_of):
        def guarded(*arguments, **keywords):
            if (host := host_of(*arguments)) not in ("127.0.0.1", b"127.0.0.1"):
                strays.append(host)
                raise OSError(f"A test tried to reach {host}")
            return function(*arguments, **keywords)

        return guarded

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback(socket.getaddrinfo, lambda host, *_: host))
    for name in ("connect", "connect_ex"):
        monkeypatch.setattr(socket.socket, name, only_loopback(getattr(socket.socket, name), lambda _, to: to[0]))
    yield _server
    assert strays == []


@pytest.fixture
def read():
    """One river's reading, from a source and `data` keys."""

    def read(source, takes_weather=False, is_next=False, **keys):
        data = load_config({"data": {"since": "2024-01-01"} | keys}).data
        [reading] = read_source(source, data, takes_weather=takes_weather, is_next=is_next).values()
        return reading

    return read
