"""Merge the trials that have ended in a workdir, and write its reports again."""

import argparse

from pvjax.cli import output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("workdir", metavar="WORKDIR")
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
    from pvjax import console
    from pvjax.sweep.merge import merge
    from pvjax.sweep.workdir import Workdir

    workdir = Workdir(args.workdir)
    planned = len(workdir.manifest().trials)
    results = merge(workdir)
    console.say(f"{len(results.trials)} of {planned} trials have ended.")
    output.emit_results(args.format, results)
    return 0
