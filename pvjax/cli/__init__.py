"""The `pvjax` command: it parses the arguments, runs a subcommand, and turns errors into messages.

Each name in `COMMANDS` is a module of this package. The first line of its docstring is its help
text, and it has two functions:

    configure(parser)  adds the subcommand's arguments
    run(args)          does the work, and returns the exit code

Such a module imports JAX and other slow libraries inside `run`, so that `--help` is quick.
"""

import argparse
import atexit
import contextlib
import enum
import gc
import importlib
import io
import logging
import os
import re
import signal
import sys
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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
    "benchmark",
    "models",
    "data",
    "cache",
    "temperatures",
    "register",
    "stitch",
    "modules",
    "inspect",
)
COMMANDS_WITH_IMPORT = (
    "launch",
    "train",
    "predict",
    "evaluate",
    "export",
    "report",
    "benchmark",
    "inspect",
)
"""The commands that take `--import`, because they may meet a user's own classes."""

_INVALID_CHOICE = re.compile(r"argument (\S+): invalid choice: '(.*)' \(choose from (.*)\)")
_LOG = logging.getLogger("pvjax")


class ExitCode(enum.IntEnum):
    """The exit codes other than 0. After the last three, the same command resumes the work."""

    FAILED = 1
    BAD_INPUT = 2
    BROKEN_PIPE = 141
    TRANSIENT = 75
    INTERRUPTED = 130
    TERMINATED = 143


def main(argv: Sequence[str] | None = None) -> int:
    """Run one `pvjax` command.

    Args:
        argv: The words after `pvjax`, as in `["predict", "thermal", "photos"]`. Without them, the
            command line is read, and the whole process is set up for the command.

    Returns:
        0 on success, or one of `ExitCode`. A mistake in the input, a full disk or a network error
        is printed as one message on stderr. Only a bug of ours is raised.
    """
    words = sys.argv[1:] if argv is None else list(argv)
    # `python -m pvjax.launch` passes words too. Any other caller that does is a script or a test.
    owns_process = argv is None or sys.argv[0].endswith("launch.py")
    if owns_process:
        _set_up_process()

    args = argparse.Namespace()
    with contextlib.ExitStack() as cleanup:
        try:
            args = _parse(words)
            if args.debug:
                cleanup.enter_context(_debug_logging())
            for module in getattr(args, "imports", None) or ():
                plugins.import_module(module, "--import")
            code = args.run(args)
            if owns_process:
                _release_cache()
            return code
        except KeyboardInterrupt:
            return ExitCode.INTERRUPTED.value
        except BrokenPipeError:  # The reader has gone, as `head` does. Python would flush again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return ExitCode.BROKEN_PIPE.value
        except Exception as error:
            failure = _explain(error)
            if failure:
                _LOG.debug("The command failed.", exc_info=error)
                print(f"pvjax: error: {failure.message}", file=sys.stderr)

            # An orderly exit would wait for stuck threads, or for the other hosts.
            exit_would_hang = getattr(args, "distributed", None) or is_exhaustion(error)
            if owns_process and exit_would_hang:
                if not failure:
                    traceback.print_exc()
                _exit_at_once(failure.code if failure else ExitCode.FAILED)
            if not failure:
                raise
            return failure.code.value


def _set_up_process() -> None:
    """Make the settings that suit a process that runs nothing but this command."""
    # Until training starts there is nothing to save. Then `signals.stop_on_signals` takes over.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(ExitCode.TERMINATED))

    # The user's own modules are found in the current folder, as they are under `python -m`.
    sys.path.append(os.getcwd())
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    # Imports create millions of objects and little garbage. So the collector runs rarely, and
    # does not search them all once more when the process ends.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


class _Parser(argparse.ArgumentParser):
    """A parser that raises an `InputError`, where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        invalid_choice = _INVALID_CHOICE.fullmatch(message)
        if invalid_choice:
            argument, given, choices = invalid_choice.groups()
            raise unknown(argument.lower(), given, choices.replace("'", "").split(", "))
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _parse(words: list[str]) -> argparse.Namespace:
    """Parse a command. The result also holds the subcommand's `run` function and the `words`."""
    parser = _Parser(prog="pvjax", description=pvjax.__doc__)
    parser.add_argument("--version", action="version", version=f"pvjax {pvjax.__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    # The other commands are imported only to list them, in the help or in an error.
    names_a_command = words and words[0] in COMMANDS
    for name in words[:1] if names_a_command else COMMANDS:
        module = importlib.import_module(f"pvjax.cli.{name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(run=module.run, parser=command, words=words)
        module.configure(command)
        _add_common_options(command, name)

    args, unexpected = parser.parse_known_args(words)
    if unexpected and unexpected[0].startswith("-"):
        options = re.findall(r"--[\w-]+", args.parser.format_usage())
        raise unknown("option", unexpected[0], options)
    if unexpected:
        args.parser.error(f"unexpected argument {unexpected[0]!r}")
    return args


def _add_common_options(command: argparse.ArgumentParser, name: str) -> None:
    """Add the options that `main` itself acts on."""
    command.add_argument("--debug", action="store_true", help="show the traceback of an error")
    if name in COMMANDS_WITH_IMPORT:
        command.add_argument(
            "--import",
            dest="imports",
            action="append",
            metavar="MODULE",
            help="a module that defines or registers your own model, fusion or task",
        )


@contextlib.contextmanager
def _debug_logging() -> Iterator[None]:
    """Within this block, print the tracebacks that pvjax logs for the errors that it handles."""
    handler = logging.StreamHandler()
    _LOG.setLevel(logging.DEBUG)
    _LOG.addHandler(handler)
    try:
        yield
    finally:
        _LOG.removeHandler(handler)
        _LOG.setLevel(logging.NOTSET)


def _release_cache() -> None:
    """Let go of the cache entries that the command has used, and prune the cache to its limit."""
    from pvjax.storage import cache

    cache.release()


@dataclass(frozen=True)
class _Failure:
    """What the user is told about an error, and the code that the process exits with."""

    message: str
    code: ExitCode


def _explain(error: Exception) -> _Failure | None:
    """Say what went wrong and what to do about it. Return None if the error is a bug of ours."""
    if is_exhaustion(error):
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        return _Failure(
            f"out of memory or threads ({reason}). What was saved is kept. Lower the batch size "
            "or run.workers, or raise the limits (`ulimit -v -u`).",
            ExitCode.FAILED,
        )
    if isinstance(error, InputError):
        is_transient = any(isinstance(cause, TransientError) for cause in causes(error))
        return _Failure(str(error), ExitCode.TRANSIENT if is_transient else ExitCode.BAD_INPUT)
    if isinstance(error, TransientError):
        return _Failure(f"{error}. What was saved is kept: run this again.", ExitCode.TRANSIENT)
    if isinstance(error, OSError) and error.errno in OUT_OF_ROOM:
        return _Failure(
            f"cannot write {error.filename}: {error.strerror}. What was saved is kept. Free some "
            "disk space, and run this again.",
            ExitCode.FAILED,
        )
    if plugins.location(error):  # It was raised in the user's own code.
        message = f"{plugins.describe(error)}. Fix that line; --debug shows the traceback."
        return _Failure(message, ExitCode.BAD_INPUT)
    if isinstance(error, OSError) and error.filename is not None:
        message = f"{error.filename}: {error.strerror}. Check the path and its permissions."
        return _Failure(message, ExitCode.BAD_INPUT)
    return None


def _exit_at_once(code: int) -> NoReturn:
    """End the process without waiting for its threads or running its exit handlers."""
    try:
        sys.stderr.flush()
        sys.stdout.flush()
    finally:
        os._exit(code)
