import os
from pathlib import Path

import pytest
from scenes import make_scene, write_pair

from unmix import cli


@pytest.fixture(scope="session")
def data():
    """The folder of public scenes and files. Tests that use it are skipped without it."""
    folder = os.environ.get("UNMIX_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("UNMIX_TEST_DATA does not name the folder of public test data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def samples():
    return Path(__file__).parent.parent / "data_samples"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command in `tmp_path`, and gives its exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = cli.run([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def pair(tmp_path):
    """The paths of a small cube and its library."""
    return write_pair(tmp_path, make_scene())
