"""Write a workdir's reports again from the trials that have ended, or compare several workdirs."""

import argparse

from pvjax.cli import output
from pvjax.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("workdirs", nargs="+", metavar="WORKDIR")
    parser.add_argument(
        "--out", metavar="DIR", help="for the report on several; default: runs/FIRST-vs-SECOND"
    )
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
    from pvjax import console
    from pvjax.sweep.merge import compare, merge
    from pvjax.sweep.workdir import Workdir

    first, *others = workdirs = list(map(Workdir, args.workdirs))
    if others:
        more = f"-and-{len(others) - 1}-more" * (len(others) > 1)
        folder = Workdir(args.out or f"runs/{first.path.name}-vs-{others[0].path.name}{more}").path
        output.emit_results(args.format, compare(workdirs, folder))
        console.say(f"Report: {folder / 'report.html'}")
        return 0
    if args.out:
        raise InputError("--out needs two workdirs or more: one holds its own report. Drop it.")
    planned = len(first.manifest().trials)
    results = merge(first)
    console.say(f"{len(results.trials)} of {planned} trials have ended.")
    console.say(f"Report: {first.path / 'report.html'}")
    output.emit_results(args.format, results)
    if args.format == "table":
        output.suggest(results, first.path)
    return 0
