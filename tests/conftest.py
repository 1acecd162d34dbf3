import json
import os
from pathlib import Path
from typing import NamedTuple

import pytest

from tests import granules
from tircal_stream.cli import main

# No test may reach a real cloud, or look for credentials anywhere.
for _name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[_name]
os.environ.update(
    AWS_ACCESS_KEY_ID="dummy-access-key",
    AWS_SECRET_ACCESS_KEY="dummy-secret-key",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
)


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    def refuses(self, *words):
        return self.code == 2 and all(word in self.err for word in words)


@pytest.fixture
def tircal(capsys):
    """Run the command in this process."""

    def run(*arguments):
        capsys.readouterr()
        return Result(main([str(argument) for argument in arguments]), *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("TIRCAL_TEST_DATA", granules.ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        reason = f"no real data at {folder}; set TIRCAL_TEST_DATA"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="session")
def ecostress_raw(tmp_path_factory):
    """Five narrow ECOSTRESS scans. Tests must not change it."""
    path = tmp_path_factory.mktemp("shared") / "raw.zarr"
    granules.simulated(path, scans=5, columns=150, seed=3)
    return path


@pytest.fixture
def s3(ecostress_raw):
    from tests import bucket

    with bucket.serving(ecostress_raw) as server:
        yield server


@pytest.fixture
def small_chunks(monkeypatch):
    """Make a small granule span many chunks and segments, as a full one does."""
    monkeypatch.setattr("tircal_stream.pipeline.execution.plan.CHUNK_PIXELS", 1)
    monkeypatch.setattr("tircal_stream.pipeline.execution.plan.SEGMENT_LINES", 50)
