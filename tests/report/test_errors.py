"""The change by class, fixed and broken images, and probable label errors."""

import csv
import html

import numpy as np
import pytest
from etils import epath
from scipy.special import softmax
from sklearn.metrics import recall_score

from pvjax.report.documents import latex_document, markdown_document
from pvjax.report.documents.page import page
from pvjax.report.image_errors import add_image_errors
from pvjax.report.outline import outline
from pvjax.report.results import Results
from pvjax.report.statistics import with_statistics
from pvjax.report.write import results_json, write_error_lists
from pvjax.tasks.classify.metrics import score_logits
from pvjax.tasks.group_sums import by_block
from pvjax.tasks.predictions import ImagePredictions

CLASSES = ("clean", "<b>dust", "=snow")
LABELS = np.arange(300) % 3
PATHS = np.array([f"{CLASSES[label]}/{i}.png" for i, label in enumerate(LABELS)])


@pytest.fixture(scope="session")
def analysed(trial):
    """Results with all their statistics, from each variant's answers by seed and image."""

    def build(answers, folds=1, sureness=5, reference="base"):
        trials, sums, predictions = [], {}, {}
        for name, seeds in answers.items():
            for seed, fold in np.ndindex(len(seeds), folds):
                rows = np.flatnonzero(np.arange(300) // 3 % folds == fold)
                logits = sureness * np.eye(3)[seeds[seed][rows]]
                scores = score_logits(logits, LABELS[rows], CLASSES)
                made = trial(name, seed, 0, classes=CLASSES, fold=fold, **scores.document())
                made.validation, made.data.majority_top1 = made.metrics, 1 / 3
                trials.append(made)
                sums[made.dir] = {k: by_block(v, rows) for k, v in scores.metric_sums.items()}
                predictions[made.dir] = ImagePredictions(
                    CLASSES, PATHS[rows], LABELS[rows], softmax(logits, 1)
                )
        results = Results(experiment="x", dataset="elpv", reference=reference, trials=trials)
        results = with_statistics(results, lambda trial: sums[trial.dir])
        add_image_errors(results, lambda trial: predictions[trial.dir])
        return results

    return build


def wrong_at(*images):
    answers = LABELS.copy()
    answers[list(images)] = (answers[list(images)] + 1) % 3
    return answers


def guesses(rng, recalls):
    return wrong_at(*np.flatnonzero(rng.uniform(size=300) > np.array(recalls)[LABELS]))


def test_each_class_changes_as_scikit_learns_recall_does(analysed):
    rng = np.random.default_rng(0)
    base = [guesses(rng, [0.8, 0.4, 0.8]) for _ in range(3)]
    better = [guesses(rng, [0.8, 0.8, 0.8]) for _ in range(3)]
    [contrast] = analysed({"base": base, "better": better}, folds=2).statistics.contrasts

    def recalls(seeds):
        return np.mean([recall_score(LABELS, seed, average=None) for seed in seeds], axis=0)

    changes = [difference.change.value for difference in contrast.classes]
    assert changes == pytest.approx(recalls(better) - recalls(base))
    assert [d.verdict for d in contrast.classes] == ["within noise", "better", "within noise"]


@pytest.mark.slow
def test_equal_variants_seldom_differ_in_any_class(analysed):
    rng, alarms, covered = np.random.default_rng(0), 0, []
    for _ in range(100):
        answers = {name: [guesses(rng, [0.9, 0.5, 0.7])] for name in ("base", "same")}
        [contrast] = analysed(answers, folds=3).statistics.contrasts
        alarms += any(difference.verdict != "within noise" for difference in contrast.classes)
        covered += [d.change.interval[0] < 0 < d.change.interval[1] for d in contrast.classes]
    assert alarms <= 8 and np.mean(covered) > 0.9


def test_images_are_fixed_or_broken_in_most_runs_and_the_runner_up_stands_in(analysed):
    base = [wrong_at(0, 1), wrong_at(0, 2), wrong_at(0, 1)]
    worse = [wrong_at(7, 8, 9), wrong_at(7, 8, 1), wrong_at(7, 8)]
    worst = [wrong_at(*range(50))] * 3
    [contrast] = analysed({"base": base, "worst": worst, "worse": worse}).statistics.contrasts
    assert (contrast.name, contrast.reference) == ("worse", "base")
    assert [image.path for image in contrast.fixed] == list(PATHS[[0, 1]])
    assert [(i.path, i.mistaken_for) for i in contrast.broken] == [
        (PATHS[7], "=snow"),
        (PATHS[8], "clean"),
    ]


def test_only_confident_agreement_in_a_class_that_is_mostly_learnt_doubts_a_label(analysed):
    def suspects(seeds, **options):
        results = analysed({"base": seeds, "idle": [np.zeros(300, int)] * 3}, folds=2, **options)
        return {suspect.path for suspect in results.statistics.suspect_labels}

    seeds = [wrong_at(4, 30, 10), wrong_at(4, 30, 10), wrong_at(4, 30)]
    assert suspects(seeds) == set(PATHS[[4, 30]])
    assert not suspects(seeds, sureness=1)
    assert not suspects(seeds[:2])
    assert suspects([wrong_at(4, *range(2, 300, 3))] * 3) == {PATHS[4]}


def test_errors_appear_in_every_format_as_plain_text(analysed, tmp_path):
    results = analysed({"base": [wrong_at(1, 2)] * 2, "new": [wrong_at(2)] * 2})
    stored = Results.model_validate_json(results_json(results))
    assert stored.statistics == results.statistics
    assert "new fixes 1 image and breaks 0" in markdown_document(outline(stored))
    assert "=snow/2.png & =snow & clean & 4 of 4 & 98.7" in latex_document(outline(stored))
    text = page(outline(stored, "page"), {}, thumbnails={"0f3a9c": {PATHS[1]: "data:,one"}})
    assert 'src="data:,one"' in text and html.escape(PATHS[1]) in text and "<b>" not in text

    def rows(name):
        return list(csv.DictReader((tmp_path / f"results-{name}.csv").read_text().splitlines()))

    write_error_lists(results, epath.Path(tmp_path))
    assert [float(row["change"]) for row in rows("classes")] == pytest.approx([0, 0.01, 0])
    assert [(row["outcome"], row["path"]) for row in rows("images")] == [("fixed", PATHS[1])]
    assert [row["path"] for row in rows("labels")] == ["'=snow/2.png"]

    flawless = analysed({"base": [LABELS] * 3}, reference=None)
    write_error_lists(flawless, epath.Path(tmp_path))
    assert not rows("labels")
    text = markdown_document(outline(flawless))
    assert "by class" not in text and "label errors" not in text


def test_a_detector_is_compared_by_class_over_its_runs(sweep, trial):
    trials = []
    for name, gains in {"base": [0, 0, 0], "new": [0.2, 0.21, 0.19]}.items():
        for seed, gain in enumerate(gains):
            per_class = {"crack": {"ap50": 0.5 + gain}, "absent": {"ap50": None}}
            trials.append(trial(name, seed, 0, per_class=per_class))
            trials[-1].metrics = trials[-1].validation = {"map50": 0.5 + gain}
    text = markdown_document(outline(sweep(*trials, reference="base")))
    assert "| crack | +20.0 [+17.5, +22.5] |" in text and "absent" not in text
