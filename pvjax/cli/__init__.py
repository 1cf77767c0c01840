"""The `pvjax` command. Each subcommand's file imports what it needs only when it runs."""

import argparse
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import pvjax
from pvjax.config import plugins
from pvjax.errors import InputError, TransientError, causes, unknown
from pvjax.storage.files import OUT_OF_ROOM

COMMANDS = (
    "launch",
    "train",
    "predict",
    "evaluate",
    "export",
    "report",
    "models",
    "data",
    "cache",
    "temperatures",
    "register",
    "stitch",
    "modules",
    "inspect",
)
TAKE_OWN_CLASSES = ("launch", "train", "predict", "evaluate", "export", "report", "inspect")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            raise unknown(next(iter(action.option_strings), "command"), value, action.choices)


def main(argv: Sequence[str] | None = None) -> int:
    """0: done. 1: some trials or files failed. 2: bad usage or input.

    75: a fault that may pass. 143: preempted. After these two, the same command goes on.
    """
    parser = _Parser(prog="pvjax", description=pvjax.__doc__)
    parser.add_argument("--version", action="version", version=f"pvjax {pvjax.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"pvjax.cli.{name}")
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        command.set_defaults(run=module.run, parser=command)
        module.configure(command)
        if name in TAKE_OWN_CLASSES:
            command.add_argument(
                "--import",
                dest="imports",
                action="append",
                metavar="MODULE",
                help="a module that defines or registers your own model or task",
            )

    if argv is None or sys.argv[0].endswith("launch.py"):
        signal.signal(signal.SIGTERM, lambda *_: os._exit(143))  # Until there is something to save.
        sys.path.append(os.getcwd())  # For the user's own classes, as under `python -m`.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args, rest = parser.parse_known_args(argv)
        if rest and rest[0].startswith("-"):
            raise unknown("option", rest[0], args.parser._option_string_actions)
        if rest:
            args.parser.error(f"unexpected argument {rest[0]!r}")
        for name in getattr(args, "imports", None) or ():
            plugins.import_module(name, "--import")
        args.words = sys.argv[1:] if argv is None else list(argv)
        code = args.run(args)
        if argv is None or sys.argv[0].endswith("launch.py"):
            from pvjax.storage import cache

            cache.release()
        return code
    except InputError as error:
        passing = any(isinstance(cause, TransientError) for cause in causes(error))
        return _fail(str(error), 75 if passing else 2)
    except TransientError as error:
        return _fail(f"{error}. What was saved is kept: run this again.", 75)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        if error.errno in OUT_OF_ROOM:
            remedy = "What was saved is kept. Free some disk space, and run this again."
            return _fail(f"cannot write {error.filename}: {error.strerror}. {remedy}", 1)
        if error.filename is None:
            raise
        return _fail(f"{error.filename}: {error.strerror}. Check the path and its permissions.", 2)


def _fail(message: str, code: int) -> int:
    print(f"pvjax: error: {message}", file=sys.stderr)
    return code
