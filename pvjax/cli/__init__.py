"""The `pvjax` command. Each subcommand's file imports what it needs only when it runs."""

import argparse
import importlib
import io
import logging
import os
import re
import signal
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

import pvjax
from pvjax.config import plugins
from pvjax.errors import InputError, TransientError, causes, is_exhaustion, unknown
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


_INVALID_CHOICE = re.compile(r"argument (\S+): invalid choice: '(.*)' \(choose from (.*)\)")
_LOG = logging.getLogger("pvjax")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if match := _INVALID_CHOICE.fullmatch(message):
            raise unknown(match[1].lower(), match[2], match[3].replace("'", "").split(", "))
        raise InputError(f"{message}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    """0: done. 1: some trials or files failed. 2: bad usage or input.

    75: a transient error. 143: preempted. After these two, the same command goes on.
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
        command.add_argument("--debug", action="store_true", help="show the traceback of an error")
        if name in TAKE_OWN_CLASSES:
            command.add_argument(
                "--import",
                dest="imports",
                action="append",
                metavar="MODULE",
                help="a module that defines or registers your own model, fusion or task",
            )

    tracebacks = logging.StreamHandler()
    if owns_process := argv is None or sys.argv[0].endswith("launch.py"):
        signal.signal(signal.SIGTERM, lambda *_: os._exit(143))  # Until there is something to save.
        sys.path.append(os.getcwd())  # For the user's own classes, as under `python -m`.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
    args = argparse.Namespace()
    try:
        args, rest = parser.parse_known_args(argv)
        if rest and rest[0].startswith("-"):
            raise unknown("option", rest[0], re.findall(r"--[\w-]+", args.parser.format_usage()))
        if rest:
            args.parser.error(f"unexpected argument {rest[0]!r}")
        if args.debug:
            _LOG.setLevel(logging.DEBUG)
            _LOG.addHandler(tracebacks)
        for name in getattr(args, "imports", None) or ():
            plugins.import_module(name, "--import")
        args.words = sys.argv[1:] if argv is None else list(argv)
        code = args.run(args)
        if owns_process:
            from pvjax.storage import cache

            cache.release()
        return code
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if explained := _explain(error):
            _LOG.debug("The command failed.", exc_info=error)
            print(f"pvjax: error: {explained[0]}", file=sys.stderr)
        if owns_process and (getattr(args, "distributed", None) or is_exhaustion(error)):
            if not explained:
                traceback.print_exc()
            _exit_at_once(explained[1] if explained else 1)
        if not explained:
            raise
        return explained[1]
    finally:
        _LOG.removeHandler(tracebacks)
        _LOG.setLevel(logging.NOTSET)


def _exit_at_once(code: int) -> NoReturn:
    """An orderly exit waits for stuck threads, and JAX for the other hosts, to abort with 134."""
    try:
        sys.stderr.flush()
        sys.stdout.flush()
    finally:
        os._exit(code)


def _explain(error: Exception) -> tuple[str, int] | None:
    """The message and the exit code, unless the error is a bug of ours."""
    if is_exhaustion(error):
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        remedy = "Lower the batch size or run.workers, or raise the limits (`ulimit -v -u`)"
        return f"out of memory or threads ({reason}). What was saved is kept. {remedy}.", 1
    if isinstance(error, InputError):
        return str(error), 75 if any(isinstance(c, TransientError) for c in causes(error)) else 2
    if isinstance(error, TransientError):
        return f"{error}. What was saved is kept: run this again.", 75
    if isinstance(error, OSError) and error.errno in OUT_OF_ROOM:
        remedy = "What was saved is kept. Free some disk space, and run this again."
        return f"cannot write {error.filename}: {error.strerror}. {remedy}", 1
    if isinstance(error, OSError) and error.filename is not None and not plugins.location(error):
        return f"{error.filename}: {error.strerror}. Check the path and its permissions.", 2
    if plugins.location(error):
        return f"{plugins.describe(error)}. Fix that line; --debug shows the traceback.", 2
    return None
