import pytest
from web_server import serving


@pytest.fixture
def server(tmp_path, monkeypatch):
    (tmp_path / "served" / "bucket").mkdir(parents=True)
    with serving(tmp_path / "served", monkeypatch) as running:
        yield running
