"""The report while a sweep runs, and the pictures that its last version gets."""

import json
import shutil
from types import SimpleNamespace

import pytest

import pvjax
from pvjax.cli import main
from pvjax.sweep import refresh


@pytest.mark.parametrize(("table_seconds", "plot_seconds"), [(0.05, 1), (0.5, 4), (3, 5)])
def test_refreshing_takes_under_two_percent_at_every_moment(
    monkeypatch, table_seconds, plot_seconds
):
    workdir, now, costs, kinds = SimpleNamespace(results_stored=0), [0.0], [], []

    def write(workdir, with_plots):
        growth = 1 + workdir.results_stored / 1000
        costs.append(growth * (table_seconds + with_plots * plot_seconds))
        kinds.append(with_plots)
        now[0] += costs[-1]

    monkeypatch.setattr(refresh, "write_interim_report", write)
    refresher = refresh.Refresher(workdir, lambda: now[0])
    refresher.refresh()
    for _ in range(3600):
        now[0] += 1
        workdir.results_stored += 0.2
        refresher.refresh_if_due()
        assert len(costs) == 1 or sum(costs) <= 0.02 * now[0]
    assert sum(costs) > 0.01 * now[0] and kinds[-1] and kinds == sorted(kinds)

    # What was left over is reported once, and then nothing until there is a new result.
    now[0] += 1e6
    refresher.refresh_if_due()
    written = len(costs)
    refresher.refresh_if_due()
    assert len(costs) == written and not refresher.is_stale


def test_a_report_that_cannot_be_refreshed_only_warns(monkeypatch, capsys):
    monkeypatch.setattr(refresh, "write_interim_report", lambda *_: 1 / 0)
    refresh.Refresher(SimpleNamespace(results_stored=0)).refresh()
    assert "could not be refreshed" in capsys.readouterr().err


def test_the_page_exists_from_the_start_and_ends_with_the_planted_label_error(
    tiny, stripes, tmp_path
):
    data, run, pages = shutil.copytree(stripes, tmp_path / "data"), tmp_path / "run", []
    (data / "down" / "3.png").rename(data / "across" / "planted.png")
    experiment = {
        "extends": tiny,
        "data.folds": 2,
        "reference": "a",
        "variants": {"a": {}, "b": {"train.learning_rate": 0.02}},
        "seeds": 2,
    }

    def read_page(trial, step, metrics):
        pages.append((run / "report.html").read_text())

    results = pvjax.run(experiment, data=data, workdir=run, callbacks=[read_page])
    assert "0 of 8 trials done" in pages[0] and "before the launch ended" in pages[0]
    [suspect] = results.statistics.suspect_labels
    assert (suspect.path, suspect.predicted) == ("across/planted.png", "down")

    shutil.rmtree(data)
    assert main(["report", str(run)]) == 0
    [urls] = json.loads((run / "results-thumbnails.json").read_text()).values()
    text = (run / "report.html").read_text()
    assert urls[suspect.path] in text and "before the launch ended" not in text


def test_a_dry_run_shows_the_sampled_values(tiny, tmp_path, capsys):
    (tmp_path / "space.toml").write_text(
        f"""
        extends = '{tiny}'
        samples = 4
        space.train.learning_rate = {{ min = 1e-3, max = 1e-1, log = true }}
        """
    )
    assert main(["launch", "--exp", f"{tmp_path}/space.toml", "--dry-run", "--format=json"]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert list(rows[0])[:2] == ["name", "learning_rate"]
    # A Sobol sequence of four puts one point into each quarter of the logarithmic range.
    edges = [1e-3, 10**-2.5, 1e-2, 10**-1.5, 1e-1]
    rates = sorted(row["learning_rate"] for row in rows)
    assert all(
        low <= rate <= high for low, rate, high in zip(edges, rates, edges[1:], strict=False)
    )
