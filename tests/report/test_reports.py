import csv
import html
import io
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from etils import epath
from rich.cells import cell_len
from rich.console import Console

from pvjax.report.documents import latex_document, markdown_document
from pvjax.report.documents import page as html_page
from pvjax.report.outline import outline
from pvjax.report.results import Published, Results
from pvjax.report.settings import varying
from pvjax.report.terminal import print_results
from pvjax.report.write import write_page, write_tables
from pvjax.tasks.scores import Gallery, Picture

AWKWARD = "<i>[/bold] $x^$ 裂纹 :smile:"
SCORES = {"plain": [0.70, 0.72, 0.74], "fused": [0.75, 0.73, 0.80]}


def as_markdown(results):
    return markdown_document(outline(results))


def page(results):
    return html_page.page(outline(results, "page"), {})


def printed(results):
    console = Console(file=io.StringIO(), width=80)
    print_results(results, console)
    return console.file.getvalue()


def test_files_hold_every_trial_and_load_again(tmp_path, sweep, trial):
    lost = trial("=fused", 3, float("nan"), status="diverged", skipped=["bad\udcff.jpg"])
    lost.history[-1]["train_loss"] = float("inf")
    results = sweep(lost, scores=SCORES)
    write_tables(results, epath.Path(tmp_path))
    loaded = Results.model_validate_json((tmp_path / "results.json").read_bytes())
    assert loaded.trials[:6] == results.trials[:6]
    assert loaded.trials[6].history[-1] == {"epoch": 2, "step": 18}
    rows = list(csv.DictReader(io.StringIO((tmp_path / "results.csv").read_text("utf-8"))))
    assert [row["val_top1"] for row in rows] == ["0.7", "0.72", "0.74", "0.75", "0.73", "0.8", ""]
    assert (rows[6]["name"], rows[6]["status"]) == ("'=fused", "diverged")
    assert "| plain | 3 | 72.0 | 72.0 [67.0, 77.0] |" in (tmp_path / "results.md").read_text(
        "utf-8"
    )
    assert r"plain & 3 & 72.0 & 72.0 {[}67.0, 77.0{]} &" in (tmp_path / "results.tex").read_text(
        "utf-8"
    )


def test_tables_import_neither_matplotlib_nor_jax():
    code = "import sys, pvjax.report.write; sys.exit(bool({'matplotlib', 'jax'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_unfinished_trials_are_listed_and_never_averaged(sweep, trial):
    failed = trial("plain", 3, 0.0, status="failed", error="out of\nmemory", skipped=["a.jpg"])
    text = as_markdown(sweep(failed, trial("late", 0, 0.99, status="pending"), scores=SCORES))
    assert "6 of 8 trials done, 1 failed, 1 pending." in text
    assert "| plain | 3 of 4 | 72.0 | 72.0 [67.0, 77.0] |" in text
    assert "plain, seed 3: failed: out of memory" in text
    assert "Best by validation so far: fused" in text
    assert "## 1 unreadable file skipped\n\n- a.jpg" in text


def test_notes_state_what_the_figures_cover(sweep, trial):
    seeds = as_markdown(sweep(scores=SCORES, reference="plain"))
    assert "intervals over seeds." in seeds
    assert "test images were not resampled" in seeds
    assert "on 100 images, the top-1 of fused (76.0) has a 95% Wilson interval of 66.8 to" in seeds
    assert "| fused | 3 | +4.0 [−2.6, +10.6] | 0.120 | within noise | 8.6 |" in seeds
    assert "majority class scores 57.5%.\n" in seeds
    assert "Top-3 says little with 2 classes" in seeds
    assert "folds are pooled" in as_markdown(sweep(*(trial("a", 0, 0.7, fold=f) for f in (0, 1))))
    alone = as_markdown(sweep(trial("a", 0, 0.5, classes="abcde")))
    assert "a does no better" in alone
    assert "[" not in alone
    assert "Top-3 says little" not in alone


@pytest.mark.parametrize("dataset", ["elpv", "pv_visible"])
@pytest.mark.parametrize("scale", ["quick", "medium", "paper"])
def test_published_results_are_shown_only_where_they_compare(sweep, dataset, scale):
    paper = Published(source="He et al.", dataset=dataset, metrics={"fused": {"top1": 0.9667}})
    text = as_markdown(sweep(scores=SCORES, published=paper, scale=scale))
    comparable = (dataset, scale) == ("elpv", "paper")
    assert ("| fused | 76.0 [67.0, 85.0] | 96.67 |" in text) == ("96.67" in text) == comparable


def test_analyses_are_averaged_in_every_format(sweep, trial):
    runs = [{"fog": -0.1, "rain": None}, {"fog": -0.2, "rain": None}, {"fog": None, "rain": None}]
    results = sweep(
        *(trial("a", s, 0.7, analyses={"Weather": {"dust": r}}) for s, r in enumerate(runs))
    )
    assert "| a | dust | −15.0 | – |" in as_markdown(results)
    assert "a & dust & $-$15.0" in latex_document(outline(results))
    assert re.search(r"a +dust +−15.0", printed(results))
    assert "<td>−15.0</td>" in page(results)


def test_another_task_leads_with_its_own_metric(sweep, trial):
    figures = {"metrics": {"map50": 0.8}, "validation": {"map50": 0.7}, "data": None}
    assert "mAP50 (%) of 70.0 on validation and 80.0 on test" in printed(
        sweep(trial("a", 0, 0, **figures))
    )


@pytest.mark.parametrize("name", [AWKWARD, "long name " * 12 + "end"])
def test_terminal_cuts_nothing(sweep, name):
    text = printed(sweep(scores={name: SCORES["plain"]}))
    rows = [line for line in text.splitlines() if line.startswith(f"{name}  ")]
    cells = [cell for row in rows for cell in re.split(" {2,}", row)[1:]]
    assert cells == ["72.0", "72.0 [67.0, 77.0]"]
    assert max(map(cell_len, rows)) <= max(80, cell_len(name) + 19)


def test_page_is_self_contained_and_keeps_names_as_text(tmp_path, sweep, trial):
    trials = [trial(AWKWARD, seed, 0.95, classes=[AWKWARD, "b"], gmacs=2.0) for seed in (0, 1)]
    trials.append(trial("ensemble", 0, 0.8, members=["x", "y"], history=[], images_per_second=None))
    picture = Picture(["data:image/png;base64,BBBB"], f"{AWKWARD} (98.7%)", [AWKWARD])
    results = sweep(*trials, deployment_score=True, reference=AWKWARD)
    write_page(results, epath.Path(tmp_path), Gallery(AWKWARD, AWKWARD, [picture]))
    text = (tmp_path / "report.html").read_text("utf-8")
    assert AWKWARD not in text
    assert f"<summary>{html.escape(AWKWARD)}</summary>" in text
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)', text)} == {"data:"}
    for part in ("98.7%", "base64,BBBB", "0f3a9c", "0.10.2"):
        assert part in text
    assert {"results-curves.pdf", "results-plot.pdf"} <= {path.name for path in tmp_path.iterdir()}
    assert re.findall(r'--share:[\d.]+">(\d+)', text)[:4] == ["80", "20", "14", "86"]


def test_large_sweep_details_the_reference_and_the_best(sweep):
    text = page(sweep(scores={f"v{i}": [i / 100] for i in range(50)}, reference="v3"))
    *leaders, reference = re.findall("<summary>v(.*)</summary>", text)
    assert (leaders[:3], reference) == (["49", "48", "47"], "3") and len(leaders) < 20


def test_nothing_finished_yet(sweep, trial):
    results = sweep(trial("a", 0, 0, status="pending", data=None), deployment_score=True)
    for text in (printed(results), as_markdown(results), page(results)):
        assert "0 of 1 trial done, 1 pending." in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path, sweep):
    scores = SCORES | {r"[1] \x{ 50% & #a_b^ ~$": [0.6, 0.62, 0.61], "*": [0.5]}
    write_tables(sweep(scores=scores, reference="plain"), epath.Path(tmp_path))
    preamble = r"\documentclass{article}\usepackage{booktabs,graphicx}"
    (tmp_path / "a.tex").write_text(preamble + r"\begin{document}\input{results}\end{document}")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "a.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_stored_results_report_the_same_without_their_metric_sums(tmp_path, tallied):
    right = np.arange(200)
    scores = {"a": [right < 140] * 2, "b": [right < 142] * 2, "c": [right < 170] * 2}
    write_tables(tallied(scores), epath.Path(tmp_path))
    text = as_markdown(Results.model_validate_json((tmp_path / "results.json").read_bytes()))
    assert text == (tmp_path / "results.md").read_text("utf-8")
    assert "intervals over test images and seeds." in text
    assert re.search(r"Against a, c is better; b is within noise.* of about 2\.\d points", text)
    assert "Wilson" not in text


def test_a_loss_leads_in_its_own_unit_without_any_classes(tallied):
    errors = np.linspace(100, 300, 50)
    bare = {"classes": (), "per_class": {}, "confusion": [], "losses": ["mae"]}
    history = [{"epoch": 1, "val_mae": 200}]
    scores = {"a": [errors] * 2, "b": [errors * 1.5] * 2}
    results = tallied(scores, metric="mae", history=history, **bare)
    results.scale = "paper"
    results.published = Published(source="x", dataset="elpv", metrics={"a": {"mae": 12.5}})
    text = as_markdown(results)
    assert "Best by validation: a, with MAE of 200 on validation and 200 [18" in text
    assert re.search(r"\| b \| 2 \| \+100 \[.*\| worse \|", text)
    assert "| 12.5 |" in text
    for document in (text, page(results)):
        assert not re.search(r"\(%\)|\(points\)|[cC]lass by class|classes|majority", document)


@pytest.mark.parametrize("seeds", [1, 2])
def test_a_change_from_one_run_says_beside_it_that_the_seed_is_not_covered(tallied, seeds):
    right = np.arange(100)
    results = tallied({"a": [right < 60] * seeds, "b": [right < 80] * seeds})
    latex = latex_document(outline(results))
    for text in (printed(results), as_markdown(results), page(results), latex):
        (line,) = (line for line in text.splitlines() if "+20.0" in line)
        assert ("seed not covered" in line) == (seeds == 1)


def test_folds_that_share_a_seed_say_so(tallied):
    right = np.arange(100) < 60
    assert "All folds share one seed" in as_markdown(tallied({"a": [right]}, folds=2))
    per_fold = as_markdown(tallied({"a": [right] * 2}, folds=2, without=[("a", 0, 1), ("a", 1, 0)]))
    assert "share one seed" not in per_fold
    assert "intervals over test images, seeds and folds." in per_fold


def test_a_metric_added_after_a_trial_diverged_is_no_difference_between_variants(trial):
    done = trial("a", 0, 0.9, settings={"test": {"recall": 0.9}})
    diverged = trial("b", 0, 0.1, status="diverged", settings={"test": {"recall": None}})
    assert varying([done, diverged]) == {}
    assert varying([done, diverged], ["test.recall"]) == {"test.recall": [0.9, None]}
