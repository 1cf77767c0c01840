"""Data on stdout, as a table, JSON or CSV."""

import argparse
import json
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pvjax.report.results import Results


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


def emit_results(form: str, results: "Results") -> None:
    from rich.console import Console

    from pvjax.report.terminal import print_results
    from pvjax.report.write import results_csv, results_json

    if form == "table":
        print_results(results, Console())
    else:
        sys.stdout.write(results_json(results) if form == "json" else results_csv(results))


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
