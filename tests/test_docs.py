import re
from pathlib import Path

import pytest

from pvjax.sweep.experiment import load_experiment, shipped_names
from pvjax.sweep.plan import plan
from pvjax.tasks.registry import all_keys

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = (ROOT / "docs/experiments.md").read_text()


def test_the_manual_lists_exactly_the_config_keys():
    table = (
        (ROOT / "docs/keys.md").read_text().partition("## Keys")[2].partition("## The workdir")[0]
    )
    assert set(re.findall(r"^\| `([\w.]+)`", table, re.M)) == set(all_keys())


def test_the_manuals_experiment_plans(tmp_path):
    (tmp_path / "mine.toml").write_text(re.search(r"```toml\n(.*?)```", MANUAL, re.S)[1])
    assert len(plan(load_experiment(str(tmp_path / "mine.toml"), "quick"), {})) == 8


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_experiment_names_exist(page):
    text = page.read_text()
    assert set(re.findall(r"--exp ([a-z_]+)(?![\w.])", text)) <= set(shipped_names())
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
