import os
from pathlib import Path

import pytest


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
