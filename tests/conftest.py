import dataclasses
import os
from pathlib import Path

import hypothesis
import jax
import pytest

import jaxdse as dse
from jaxdse._config import mappings
from jaxdse.cli import main

dse.configure(cores=int(os.environ.get("JAXDSE_TEST_DEVICES", 2)))
hypothesis.settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """Made between files, since `configure` might make it in a test that counts compilations."""
    if mappings.in_use() > mappings.limit() / 3:
        jax.clear_caches()


@pytest.fixture(scope="session")
def data():
    """The folder of outside records and cases, which is not part of the repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data in ../shared/data is absent")
    return folder


@dataclasses.dataclass
class Finished:
    status: int
    stdout: str
    stderr: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run `jaxdse ARGUMENTS` in this process, in a scratch folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Finished(stopped.value.code, *capsys.readouterr())

    return run
