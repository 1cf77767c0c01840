"""Recognise transient errors, such as a 503 or a dropped connection, and try again after them."""

import random
import socket
import time
from collections.abc import Callable
from typing import TypeVar

from pvjax.errors import TransientError, causes
from pvjax.storage.files import OUT_OF_ROOM

T = TypeVar("T")

WAITS = (0.2, 1.0, 2.0, 4.0)
"""The mean number of seconds before each further try."""
_BROKEN_TRANSFERS = {"IncompleteRead", "TransportError", "ConnectionError", "Timeout"}
"""The names of exception classes. Each HTTP client has its own, with no base class in common."""


def is_network_fault(error: BaseException) -> bool:
    """Tell whether an error, or one that led to it, is a timeout, an outage or an overload."""
    for cause in causes(error):
        status = _http_status(cause)
        if status:
            return status in (408, 429) or status >= 500
        class_names = {base.__name__ for base in type(cause).__mro__}
        if class_names & _BROKEN_TRANSFERS or isinstance(cause, TimeoutError | socket.gaierror):
            return True
    return False


def may_pass(error: Exception) -> bool:
    """Tell whether a bucket's error may be transient. All are, but those that are known to last."""
    if _http_status(error):
        return is_network_fault(error)
    is_about_a_file = isinstance(error, FileNotFoundError | FileExistsError | IsADirectoryError)
    is_a_mistake = isinstance(error, ValueError | TypeError | ImportError | MemoryError)
    disk_is_full = isinstance(error, OSError) and error.errno in OUT_OF_ROOM
    return not (is_about_a_file or is_a_mistake or disk_is_full or is_refusal(error))


def is_refusal(error: Exception) -> bool:
    """Tell whether an error says that we lack the permission."""
    is_forbidden = isinstance(error, PermissionError) or str(error).startswith("Forbidden")
    return is_forbidden or _http_status(error) in (401, 403)


def retried(
    call: Callable[[], T],
    what: object,
    is_transient: Callable[[Exception], bool] = is_network_fault,
) -> T:
    """Return `call()`, trying again after each transient error, with the pauses in `WAITS`.

    Args:
        call: The request. It must be safe to repeat.
        what: What the message calls the thing that was requested.
        is_transient: Tells which errors are worth another try. Others are raised as they are.

    Raises:
        TransientError: The last try failed too.
    """
    waits = list(WAITS)
    while True:
        try:
            return call()
        except Exception as error:
            has_been_retried = isinstance(error, TransientError)
            if has_been_retried or not is_transient(error):
                raise
            if not waits:
                reason = f"{type(error).__name__}: {error}"
                raise TransientError(f"{what} is out of reach ({reason})") from error
        time.sleep(waits.pop(0) * random.uniform(0.5, 1.5))


def _http_status(error: BaseException) -> int | None:
    """Return the error's HTTP status, from whichever attribute its client keeps it in."""
    response = getattr(error, "response", None)
    for code in (getattr(error, "code", None), getattr(response, "status_code", None)):
        if str(code).isdecimal():
            return int(str(code))
    return None
