import os

import numpy as np
import pytest

import veildraw


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """Each test has its own directory, key and ledger."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VEILDRAW_KEY", str(tmp_path / "key"))


@pytest.fixture
def points():
    """1,000 records. `id` counts from 1, so that padding is 0."""
    x = np.random.default_rng(0).normal(size=(1000, 4)).astype(np.float32)
    data = {"id": np.arange(1, 1001), "x": x, "y": (x[:, 0] > 0).astype(int)}
    return veildraw.seal(data, "points", epsilon=100, delta=5e-4)


@pytest.fixture(scope="session")
def s3_server():
    from s3_server import Server

    server = Server()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in server.environment.items():
            patch.setenv(name, value)
        yield server
    server.close()


@pytest.fixture
def s3(s3_server):
    """The server, with a new bucket."""
    s3_server.new_bucket()
    return s3_server
