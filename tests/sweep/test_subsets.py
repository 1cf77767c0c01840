import numpy as np
import pytest

from pvjax.errors import InputError
from pvjax.report.outline import outline
from pvjax.report.results import Results, TrialResult
from pvjax.report.statistics import with_statistics
from pvjax.sweep.group_sums import scored_by_subset
from pvjax.tasks.registry import parse_config, task_class


def task_with(stripes, **subsets):
    data = {"source": str(stripes), "test_fraction": 0.6, "subsets": subsets}
    return task_class("classify")(parse_config({"data": data}, "test"))


def test_variants_are_scored_and_paired_on_each_subset(stripes):
    task = task_with(stripes, even="*[02468].png", odd="*[13579].png")
    labels = task.splits.labels[task.splits.test]
    odd = np.array([int(task.dataset.paths[i][-5]) % 2 for i in task.splits.test], bool)
    wrong = {"good": np.arange(len(odd)) % 9 == 0}
    wrong["bad"] = wrong["good"] | odd
    trials, sums = [], {}
    for name, errs in wrong.items():
        scores, sums[name] = scored_by_subset(task, np.eye(3)[(labels + errs) % 3])
        assert scores.metrics["top1@odd"] == pytest.approx(1 - errs[odd].mean())
        assert sums[name]["top1@even"].sizes.sum() == (~odd).sum()
        fields = {"seed": 0, "status": "done", "model": "x", "params": 1, "gmacs": 1}
        trials.append(TrialResult(name=name, dir=name, metrics=scores.metrics, **fields))
    results = Results(experiment="x", dataset="stripes", reference="good", trials=trials)
    results = with_statistics(results, lambda trial: sums[trial.dir])
    found = {key: rows[0] for key, rows in results.statistics.subset_differences.items()}
    assert found["top1@even"].change.value == 0
    assert found["top1@odd"].change.value == pytest.approx(wrong["good"][odd].mean() - 1)
    assert found["top1@odd"].verdict.startswith("worse")
    (chapter,) = outline(results)
    assert any("Top-1 (odd) change" in section.header for section in chapter.sections)


@pytest.mark.parametrize(
    ("subsets", "message"), [({"day": "*D.jpg"}, "matches no image"), ({"day": 3}, "a pattern")]
)
def test_a_subset_of_no_use_is_refused(stripes, subsets, message):
    with pytest.raises(InputError, match=message):
        task_with(stripes, **subsets)
