import pytest

from storage.search import index


@pytest.fixture
def paused(monkeypatch):
    """The background indexer does nothing, so that a test decides what is indexed."""
    monkeypatch.setattr(index, "_next_batch", lambda reader, after: [])
    monkeypatch.setattr(index, "_POLLS", (0.1, 0.1))
