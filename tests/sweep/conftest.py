import functools

import pytest

from pvjax.sweep import merge, runner, sweep


@pytest.fixture
def no_plots(monkeypatch):
    """Write only the tables, since drawing a report takes longer than training a tiny sweep."""
    for module in (sweep, runner):
        monkeypatch.setattr(module, "merge", functools.partial(merge.merge, page=False))
