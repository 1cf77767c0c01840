import functools

import pytest

from pvjax.sweep import launch, merge


@pytest.fixture
def no_plots(monkeypatch):
    """Write only the tables, since drawing a report takes longer than training a tiny sweep."""
    monkeypatch.setattr(launch, "merge", functools.partial(merge.merge, page=False))
