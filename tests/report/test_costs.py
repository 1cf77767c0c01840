"""The Pareto front, and where it is shown."""

import csv
import io

import hypothesis.strategies as st
from hypothesis import given

from pvjax.report.costs import pareto_fronts
from pvjax.report.documents import latex_document, markdown_document
from pvjax.report.outline import outline
from pvjax.report.plots.costs import cost_plot
from pvjax.report.statistics import with_statistics
from pvjax.report.variants import variants_of
from pvjax.report.write import results_csv


def fronts_of(results):
    return pareto_fronts(results, variants_of(results))


@given(st.lists(st.tuples(st.integers(1, 5), st.integers(0, 5)), min_size=1, max_size=12))
def test_the_front_holds_what_nothing_dominates_on_validation(sweep, trial, points):
    trials = [
        trial(str(i), 0, 1 - score / 10, val=score / 10, gmacs=cost)
        for i, (cost, score) in enumerate(points)
    ]
    undominated = set()
    for i, (cost, score) in enumerate(points):
        if not any(c <= cost and s >= score and (c, s) != (cost, score) for c, s in points):
            undominated.add(str(i))
    fronts = {kind: set(front) for kind, front in fronts_of(sweep(*trials)).items()}
    costs_differ = len({cost for cost, _ in points}) > 1
    assert fronts == ({"gmacs": undominated} if costs_differ else {})


def test_a_lucky_survivor_and_a_smaller_training_set_stay_off_the_front(sweep, trial):
    steady = [trial("steady", seed, 0.7, gmacs=1) for seed in (0, 1)]
    lucky = [trial("lucky", 0, 0.9, gmacs=2), trial("lucky", 1, 0, gmacs=2, status="diverged")]
    assert fronts_of(sweep(*steady, *lucky)) == {"gmacs": ["steady"]}

    trials = []
    for name, gmacs, size, top1 in [("a", 1, 10, 0.9), ("a", 1, 99, 0.6), ("b", 2, 99, 0.7)]:
        settings = {"data": {"max_train": size}}
        trials.append(trial(f"{name},max_train={size}", 0, top1, gmacs=gmacs, settings=settings))
    front = fronts_of(sweep(*trials, axes=["data.max_train"]))["gmacs"]
    assert front == ["a,max_train=99", "b,max_train=99"]


def test_costs_appear_in_every_format_only_if_they_differ(sweep, trial):
    results = with_statistics(
        sweep(
            trial("full", 0, 0.8, params=2_000_000, trainable_params=2_000_000),
            trial("probe", 0, 0.7, params=4_000_000, trainable_params=900),
        )
    )
    text = markdown_document(outline(results))
    assert "| Params | Trainable |" in text and "| 4.00 M | 900 |" in text
    assert "| probe | 70.0 | 70.0 | (4.00 M) | 900 |" in text
    assert "(4.00 M) & 900" in latex_document(outline(results))
    rows = list(csv.DictReader(io.StringIO(results_csv(results))))
    assert [row["pareto_params"] for row in rows] == ["True", "False"]
    total, trainable = cost_plot(results, variants_of(results)).figure.axes
    assert total.lines[-1].get_xydata().tolist() == [[2_000_000, 80]]
    assert trainable.lines[-1].get_xydata().tolist() == [[900, 70], [2_000_000, 80]]

    alike = markdown_document(outline(sweep(scores={"a": [0.7], "b": [0.8]})))
    assert "against cost" not in alike and "Trainable" not in alike
