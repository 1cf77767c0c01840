"""Write a workdir's reports again from the trials that have ended, or compare several workdirs."""

import argparse

from pvjax.cli import output
from pvjax.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `pvjax report`."""
    parser.add_argument("workdirs", nargs="+", metavar="WORKDIR")
    parser.add_argument(
        "--out", metavar="DIR", help="for the report on several; default: runs/FIRST-vs-SECOND"
    )
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
    """Write and print the report, and return the exit code."""
    from pvjax import console
    from pvjax.sweep.merge import compare, merge
    from pvjax.sweep.workdir import Workdir

    workdirs = [Workdir(path) for path in args.workdirs]
    if len(workdirs) > 1:
        name = f"{workdirs[0].path.name}-vs-{workdirs[1].path.name}"
        if len(workdirs) > 2:
            name += f"-and-{len(workdirs) - 2}-more"
        folder = Workdir(args.out or f"runs/{name}").path
        output.emit_results(args.format, compare(workdirs, folder))
        console.say(f"Report: {folder / 'report.html'}")
        return 0

    if args.out:
        raise InputError("--out needs two workdirs or more: one holds its own report. Drop it.")
    (workdir,) = workdirs
    workdir.manifest()  # Refuses a folder that is no workdir, before a lock is made in it.
    results = merge(workdir)
    planned = len(results.planned)
    verb = "has" if planned == 1 else "have"
    console.say(f"{len(results.trials):,} of {console.count(planned, 'trial')} {verb} ended.")
    console.say(f"Report: {workdir.path / 'report.html'}")
    output.emit_results(args.format, results)
    if args.format == "table":
        output.suggest(results, workdir.path)
    return 0
