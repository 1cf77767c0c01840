"""What commands print: data on stdout as a table, JSON or CSV, and the commands to try next.

Heavy modules are imported inside the functions, so that `pvjax --help` starts quickly.
"""

import argparse
import json
import shlex
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from etils import epath

    from pvjax.report.results import Comparison, Results, TrialResult

ADVISED_SEEDS = 3
_UNDECIDED_VERDICTS = ("within noise", "one run", "pair only")


def add_format(parser: argparse.ArgumentParser) -> None:
    """Give a command the `--format` option, whose value `emit` takes."""
    parser.add_argument(
        "--format", choices=("table", "json", "csv"), default="table", help="of what is printed"
    )


def emit(form: str, rows: Sequence[Mapping[str, Any]], document: Any = None) -> None:
    """Print rows of data on stdout.

    Args:
        form: "table", "json" or "csv".
        rows: The values of each row, by column name.
        document: If given, JSON prints this in place of the rows.
    """
    if form == "json":
        print(json.dumps(rows if document is None else document, indent=1))
    elif form == "csv":
        from pvjax.report.text import csv_text

        sys.stdout.write(csv_text(rows))
    elif rows:
        _print_table(rows)


def emit_results(form: str, results: "Results | Comparison") -> None:
    """Print a report on stdout: as brief tables, or as the text of results.json or results.csv."""
    from rich.console import Console

    from pvjax.report.terminal import print_results
    from pvjax.report.write import results_csv, results_json

    if form == "table":
        print_results(results, Console())
    else:
        sys.stdout.write(results_json(results) if form == "json" else results_csv(results))


def suggest(results: "Results", workdir: "epath.Path", launch: Sequence[str] = ()) -> None:
    """Advise on the next commands: running more seeds, and using the best model.

    A command is printed only if it will work as it stands. Each data set has its own best model.

    Args:
        results: The sweep's results, with their statistics.
        workdir: Its folder.
        launch: The arguments of the command that has just run the sweep, if one has.
    """
    from pvjax import console
    from pvjax.report.datasets import by_dataset

    if launch and _needs_more_seeds(results):
        command = _command(_with_more_seeds(launch))
        console.say(f"Next, to tell smaller differences from noise: {command}")
    subsets = by_dataset(results)
    for subset in subsets:
        title = "best model" if len(subsets) == 1 else f"best model on {subset.dataset}"
        _suggest_model(subset, workdir, title)


def _suggest_model(results: "Results", workdir: "epath.Path", title: str) -> None:
    """Print the command that uses the best model of these results, and call that model `title`."""
    from pvjax import console

    trial = _best_trial_with_weights(results, workdir)
    if trial is None:
        return
    words, modules = ["predict", str(workdir / trial.dir), "IMAGES"], _modules_of(results, trial)
    if "__main__" in modules:  # A class that a script defined cannot be imported by name.
        console.say(console.one_line(f"The {title} is in {workdir / trial.dir}"))
        return
    for module in modules:
        words += ["--import", module]
    console.say(console.one_line(f"To use the {title}: {_command(words)}"))


def _command(arguments: Sequence[str]) -> str:
    """Write a pvjax command for the shell, with the program's whole path if PATH lacks it."""
    beside_python = Path(sys.executable).with_name("pvjax")
    program = "pvjax" if shutil.which("pvjax") or not beside_python.exists() else str(beside_python)
    return shlex.join([program, *arguments])


def _needs_more_seeds(results: "Results") -> bool:
    """Tell whether a finished sweep with few seeds has left a comparison undecided."""
    differences = results.statistics.differences if results.statistics else []
    is_undecided = any(d.verdict.endswith(_UNDECIDED_VERDICTS) for d in differences)
    seeds = {trial.seed for trial in results.trials}
    return is_undecided and len(seeds) < ADVISED_SEEDS and not results.pending


def _with_more_seeds(launch: Sequence[str]) -> list[str]:
    """Change a launch's number of seeds, whether it was given by `--seeds` or by `--set`."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--seeds")
    words = parser.parse_known_args(launch)[1]
    if any(word.startswith("seeds=") for word in words):
        return [f"seeds={ADVISED_SEEDS}" if word.startswith("seeds=") else word for word in words]
    return [*words, "--seeds", str(ADVISED_SEEDS)]


def _best_trial_with_weights(results: "Results", workdir: "epath.Path") -> "TrialResult | None":
    """Find a run of the best variant whose model file exists, as `run.keep` may delete some."""
    from pvjax.report.variants import best, finished, variants_of
    from pvjax.weights.model_file import FILE_NAME

    for trial in finished(best(variants_of(results))):
        if (workdir / trial.dir / FILE_NAME).exists():
            return trial
    return None


def _modules_of(results: "Results", trial: "TrialResult") -> list[str]:
    """List the user's modules that a model needs, since a model file never imports code."""
    from pvjax.config.plugins import modules_named
    from pvjax.config.schema import flatten

    # Settings name some modules. Others register a name, and were given by --import.
    modules = []
    for run in results.trials:
        if run.dir in (trial.dir, *trial.members):
            settings = flatten(run.settings)
            needed = {k: v for k, v in settings.items() if k == "task" or k.startswith("model.")}
            modules += modules_named(needed)
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--import", dest="modules", action="append", nargs="?", default=[])
    for launch in results.launches[-1:]:
        modules += parser.parse_known_args(shlex.split(launch.command))[0].modules
    return [module for module in dict.fromkeys(modules) if module]


def _print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    """Print aligned columns. This is done by hand, as rich takes a minute over 20,000 rows."""
    from rich.cells import cell_len

    from pvjax.console import one_line

    keys: dict[str, None] = {}
    for row in rows:
        keys.update(dict.fromkeys(row))
    columns = []
    for key in keys:
        values = [row.get(key) for row in rows]
        is_numeric = any(isinstance(value, int | float) for value in values)
        cells = [one_line(text) for text in (key, *map(_cell_text, values))]
        width = max(map(cell_len, cells))
        column = []
        for cell in cells:
            padding = " " * (width - cell_len(cell))
            column.append(padding + cell if is_numeric else cell + padding)
        columns.append(column)
    print("\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True)))


def _cell_text(value: Any) -> str:
    """Format a value for a table, with four significant digits for a small float."""
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return f"{value:,}" if type(value) is int else str(value)
