"""Which settings matter, on simulated sweeps whose answer is known."""

import csv
import json

import numpy as np
import pytest
from etils import epath
from scipy.stats import qmc

from pvjax.report.documents import markdown_document
from pvjax.report.notebook import NotebookResults
from pvjax.report.outline import outline
from pvjax.report.statistics import with_statistics
from pvjax.report.stats.surrogate import Blocking, Factor, decompose
from pvjax.report.tables.listing import Listing
from pvjax.report.variants import variants_of
from pvjax.report.write import write_page, write_tables

KEYS = ["train.learning_rate", "train.weight_decay", "augment.mixup"]


def ishigami(x):
    return np.sin(x[0]) + 7 * np.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * np.sin(x[0])


def analysed(x, y, repeats=()):
    factors = [Factor(str(i), column.tolist()) for i, column in enumerate(x)]
    return decompose(factors, np.tile(y[:, None], 400), repeats)


def test_the_shares_are_the_published_sobol_indices_of_the_ishigami_function():
    x = np.pi * (2 * qmc.Sobol(3, rng=0).random(512).T - 1)
    found = analysed(x, ishigami(x))
    shares = {term.key: term.share for term in found.factors}
    assert shares == pytest.approx({"0": 0.314, "1": 0.442, "2": 0}, abs=0.02)
    assert found.interactions[0].key == "0 × 2"


def test_intervals_cover_a_planted_share_and_rarely_claim_an_idle_one():
    covered = claimed = 0
    for seed in range(30):
        x = qmc.Sobol(3, rng=seed).random(64).T
        y = 12**0.5 * x[0] + np.random.default_rng(seed).normal(size=64)
        terms = {term.key: term for term in analysed(x, y).factors}
        covered += terms["0"].low <= 0.5 <= terms["0"].high
        claimed += (terms["1"].low > 0) + (terms["2"].low > 0)
    assert covered >= 26 and claimed <= 4


@pytest.mark.parametrize("bent", [False, True])
def test_sixteen_points_find_the_one_setting_of_five_that_decides(bent):
    found = 0
    for seed in range(10):
        x = qmc.Sobol(5, rng=seed).random(16).T
        effect = (x[0] - 0.5) ** 2 if bent else x[0]
        y = (5 if bent else 2) * effect / effect.std() + np.random.default_rng(seed).normal(size=16)
        analysis = analysed(x, y)
        first = analysis.factors[0]
        found += analysis.r2 > 0 and first.key == "0" and first.low > 0
    assert found >= 9


@pytest.mark.parametrize(("slopes", "matters"), [([1, 1.1, 0.9], True), ([3, 1, -1], False)])
def test_an_effect_counts_only_if_the_seeds_agree_on_it(slopes, matters):
    x = qmc.Sobol(2, rng=0).random(32).T
    by_seed = np.outer(x[0], slopes) + np.random.default_rng(0).normal(0, 0.05, (32, 3))
    first = analysed(x, by_seed.mean(1), [by_seed]).factors[0]
    assert first.share > 0.9
    assert (first.low > 0) == matters


@pytest.mark.parametrize(("points", "reason"), [(4, "at least 6"), (8, "only changes together")])
def test_a_design_that_cannot_be_fitted_says_why(sweep, trial, points, reason):
    trials = []
    for i in range(points):
        settings = {"train": {"learning_rate": i % 2, "weight_decay": i % 2}}
        trials.append(trial(f"p{i}", 0, 0.5 + i / 100, settings=settings))
    text = markdown_document(outline(sweep(*trials, axes=KEYS[:2])))
    assert "too few points to tell which settings matter" in text and reason in text


@pytest.fixture
def sampled(sweep, trial):
    def build(slope):
        rng, trials = np.random.default_rng(0), []
        for i, (rate, decay, mixup) in enumerate(qmc.Sobol(3, rng=0).random(32).tolist()):
            settings = {"train": {"learning_rate": rate, "weight_decay": decay}}
            settings |= {"augment": {"mixup": mixup}}
            top1 = 0.6 + slope * rate + rng.normal(0, 0.01)
            trials.append(trial(f"p{i:03}", 0, top1, settings=settings))
        return with_statistics(sweep(*trials, axes=KEYS))

    return build


def test_a_report_names_the_setting_that_decides(sampled, tmp_path):
    write_tables(results := sampled(0.2), epath.Path(tmp_path))
    write_page(results, epath.Path(tmp_path))
    text = (tmp_path / "results.md").read_text("utf-8")
    assert "What matters most is learning_rate" in text
    assert "No effect can be told from noise for" in text
    first = json.loads((tmp_path / "results.json").read_bytes())["statistics"]["factors"][0]
    assert first["key"] == KEYS[0] and first["high"] > first["share"] > first["low"] > 0.9

    rates = [trial.settings["train"]["learning_rate"] for trial in results.trials]
    rows = csv.DictReader((tmp_path / "results.csv").read_text("utf-8").splitlines())
    assert [float(row[KEYS[0]]) for row in rows] == rates
    assert NotebookResults(**dict(results)).dataframe()[KEYS[0]].tolist() == rates
    latex = (tmp_path / "results-factors.tex").read_text("utf-8")
    assert all(word in latex for word in (r"\caption", r"\label", r"\textbf"))
    assert (tmp_path / "results-factors.pdf").read_bytes().startswith(b"%PDF")


def test_a_fit_that_finds_nothing_claims_no_absence_of_effects(sampled):
    text = markdown_document(outline(sampled(0)))
    assert "too few points to tell which settings matter" in text
    assert "no effect" not in text.lower() and "What matters most" not in text


def test_a_tuned_variant_is_its_candidate_that_is_best_on_validation(sweep, trial):
    scores = {("a", 1): (0.9, 0.5), ("a", 2): (0.6, 0.7), ("b", 1): (0.5, 0.8), ("b", 2): (1, 0.7)}
    trials = [
        trial(f"{name},{rate}", 0, test, val=val, variant=name)
        for (name, rate), (test, val) in scores.items()
    ]
    variants = variants_of(with_statistics(sweep(*trials, tune=KEYS[:1])))
    assert {v.name: v.test["top1"].value for v in variants} == {"a": 0.6, "b": 0.5}


def test_a_variant_without_a_finished_run_shows_no_tuned_value(sweep, trial):
    trials = []
    for name, status in (("a", "done"), ("b", "stopped")):
        for rate in (0.1, 0.2):
            fields = {
                "variant": name,
                "status": status,
                "settings": {"train": {"learning_rate": rate}},
            }
            trials.append(trial(f"{name},{rate}", 0, 0.5 + rate, **fields))
    results = with_statistics(sweep(*trials, tune=KEYS[:1]))
    listing = Listing(results, variants_of(results), max_rows=9)
    table = listing.section("", "", [], {"a": [[]], "b": [[]]}, [])
    assert table.rows == [["a", "0.2"], ["b", "–"]]


def test_one_fold_per_point_gives_the_shares_of_all_folds():
    """The folds differ by far more than the settings do, and one has five times the noise."""
    rng = np.random.default_rng(0)
    x = qmc.Sobol(2, rng=0).random(256).T
    fold = rng.permutation(256) % 5
    signal = 12**0.5 * (2 * x[0] + x[1])  # The variances are 4 and 1, and the noise adds 1.
    y = signal + 10 * fold + 5**0.5 * rng.normal(size=256)
    resamples = y[:, None] + 5**0.5 * rng.normal(size=(256, 400)) * (np.arange(400) > 0)
    factors = [Factor(str(i), column.tolist()) for i, column in enumerate(x)]

    found = decompose(factors, resamples, blocking=Blocking(fold.tolist(), folds=5))
    for term, truth in zip(found.factors, [4 / 6, 1 / 6], strict=True):
        assert term.share == pytest.approx(truth, abs=0.08) and 0 < term.low < truth < term.high
    assert found.r2 == pytest.approx(5 / 10, abs=0.1)
    assert decompose(factors, resamples).factors[0].share < 0.1


def test_a_variant_at_a_point_without_a_reference_is_named(sweep):
    scores = {"a,x=1": [0.8, 0.82], "b,x=1": [0.7, 0.73], "b,x=2": [0.9, 0.91]}
    verdict = outline(sweep(scores=scores, reference="a"))[0].verdict
    assert verdict[-1] == "Not compared, for lack of a reference at that point: b,x=2."
