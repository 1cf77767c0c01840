"""Data on stdout, as a table, JSON or CSV."""

import argparse
import json
import shlex
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pvjax.report.results import Comparison, Results


def add_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format", choices=("table", "json", "csv"), default="table", help="of what is printed"
    )


def emit(form: str, rows: Sequence[Mapping[str, Any]], document: Any = None) -> None:
    """Print rows. As JSON, print `document` in their place if there is one."""
    if form == "json":
        print(json.dumps(rows if document is None else document, indent=1))
    elif form == "csv":
        from pvjax.report.text import csv_text

        sys.stdout.write(csv_text(rows))
    elif rows:
        _print_table(rows)


def emit_results(form: str, results: "Results | Comparison") -> None:
    from rich.console import Console

    from pvjax.report.terminal import print_results
    from pvjax.report.write import results_csv, results_json

    if form == "table":
        print_results(results, Console())
    else:
        sys.stdout.write(results_json(results) if form == "json" else results_csv(results))


def suggest(results: "Results", workdir: object, launch: Sequence[str] = ()) -> None:
    """The next commands to try. `launch` holds the words of the command that ran the sweep."""
    from pvjax import console
    from pvjax.report.variants import best, variants_of

    beside = Path(sys.executable).with_name("pvjax")
    program = "pvjax" if shutil.which("pvjax") or not beside.exists() else str(beside)
    verdicts = [d.verdict for d in results.statistics.differences] if results.statistics else []
    unsure = any(verdict.endswith(("within noise", "one run", "pair only")) for verdict in verdicts)
    if launch and unsure and len({trial.seed for trial in results.trials}) < 3:
        earlier = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        earlier.add_argument("--seeds")
        words = [program, *earlier.parse_known_args(launch)[1], "--seeds", "3"]
        console.say(f"Next, to tell smaller differences from noise: {shlex.join(words)}")
    for variant in best(variants_of(results))[:1]:
        words = [program, "predict", f"{workdir}/{variant.done[0].dir}", "IMAGES"]
        console.say(console.one_line(f"To use the best model: {shlex.join(words)}"))


def _print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    """Aligned by hand, since rich would take a minute over 20,000 rows."""
    from rich.cells import cell_len

    from pvjax.report.text import one_line

    columns = []
    for key in dict.fromkeys(key for row in rows for key in row):
        numeric = any(isinstance(row.get(key), int | float) for row in rows)
        cells = [one_line(text) for text in (key, *(_cell(row.get(key)) for row in rows))]
        width = max(map(cell_len, cells))
        gaps = (" " * (width - cell_len(cell)) for cell in cells)
        columns.append([g + c if numeric else c + g for c, g in zip(cells, gaps, strict=True)])
    print("\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True)))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "" if value is None else f"{value:,}" if type(value) is int else str(value)
