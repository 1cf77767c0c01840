"""Faults that pass, such as a 503 or a dropped connection, and trying again after them."""

import random
import socket
import time
from collections.abc import Callable
from typing import TypeVar

from pvjax.errors import TransientError, causes
from pvjax.storage.files import OUT_OF_ROOM

T = TypeVar("T")

WAITS = (0.2, 1.0, 2.0, 4.0)
"""The seconds before each further try, on average."""
_BROKEN_TRANSFERS = {"IncompleteRead", "TransportError", "ConnectionError", "Timeout"}
"""By name, as each HTTP client has a class of its own."""


def status_of(error: BaseException) -> int | None:
    """The HTTP status, wherever the client keeps it."""
    response = getattr(error, "response", None)
    places = (getattr(error, "code", None), getattr(response, "status_code", None))
    return next((int(str(code)) for code in places if str(code).isdecimal()), None)


def is_network_fault(error: BaseException) -> bool:
    for cause in causes(error):
        if status := status_of(cause):
            return status in (408, 429) or status >= 500
        broken = any(kind.__name__ in _BROKEN_TRANSFERS for kind in type(cause).__mro__)
        if broken or isinstance(cause, TimeoutError | socket.gaierror):
            return True
    return False


def may_pass(error: Exception) -> bool:
    """Of a bucket's faults, all but those that would be the same next time."""
    if status_of(error):
        return is_network_fault(error)
    about_a_file = isinstance(error, FileNotFoundError | FileExistsError | IsADirectoryError)
    mistake = isinstance(error, ValueError | TypeError | ImportError | MemoryError)
    full = isinstance(error, OSError) and error.errno in OUT_OF_ROOM
    return not (about_a_file or mistake or full or is_refusal(error))


def is_refusal(error: Exception) -> bool:
    forbidden = isinstance(error, PermissionError) or str(error).startswith("Forbidden")
    return forbidden or status_of(error) in (401, 403)


def retried(
    call: Callable[[], T], what: object, passes: Callable[[Exception], bool] = is_network_fault
) -> T:
    """`call()`, tried again after each error that `passes`. In the end that is a TransientError."""
    waits = list(WAITS)
    while True:
        try:
            return call()
        except Exception as error:
            if isinstance(error, TransientError) or not passes(error):
                raise
            if not waits:
                reason = f"{type(error).__name__}: {error}"
                raise TransientError(f"{what} is out of reach ({reason})") from error
        time.sleep(waits.pop(0) * random.uniform(0.5, 1.5))
