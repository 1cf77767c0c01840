"""Show what the cache holds, or prune it."""

import argparse
import math
from datetime import datetime
from typing import Any

from pvjax import console
from pvjax.cli import output
from pvjax.errors import InputError
from pvjax.storage import cache
from pvjax.storage.files import cache_dir


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `pvjax cache`."""
    parser.add_argument(
        "action",
        nargs="?",
        choices=("show", "list", "prune"),
        default="show",
        help="show each kind's total (the default), list each entry, or remove the oldest",
    )
    parser.add_argument(
        "--to", metavar="SIZE", help="prune to this, such as 5GB or 0; by default to the limit"
    )
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
    """Prune the cache if that was asked for, and print what it then holds."""
    limit, removed = cache.limit(), []
    if args.action == "prune":
        removed = cache.prune(limit if args.to is None else cache.parse_size(args.to, "--to"))
    elif args.to is not None:
        raise InputError("--to goes with `pvjax cache prune`.")

    entries = cache.entries()
    total_bytes = sum(entry.size for entry in entries)
    removed_bytes = sum(entry.size for entry in removed)
    rows = _rows(entries, by_kind=args.action != "list")
    document = {
        "folder": str(cache_dir()),
        "bytes": total_bytes,
        "removed_bytes": removed_bytes,
        "limit_bytes": int(limit) if limit < math.inf else None,
        "contents": rows,
    }
    output.emit(args.format, rows, document)

    if args.action == "prune":
        message = f"Removed {_size_text(removed_bytes)}."
        held_bytes = sum(entry.size for entry in entries if entry.in_use)
        if held_bytes:
            message += f" Running jobs hold {_size_text(held_bytes)}."
        console.say(message)
    bound = f"of at most {_size_text(limit)}" if limit < math.inf else "with no limit"
    console.say(f"{cache_dir()} holds {_size_text(total_bytes)} {bound} ({cache.LIMIT_VARIABLE}).")
    return 0


def _rows(entries: list[cache.Entry], by_kind: bool) -> list[dict[str, Any]]:
    """Return a row for each entry, or for each kind of entry. The entries come oldest first."""
    groups: dict[str, list[cache.Entry]] = {}
    for entry in entries:
        groups.setdefault(entry.kind if by_kind else entry.name, []).append(entry)
    rows = []
    for name, group in groups.items():
        row = {
            "name": name,
            "entries": len(group),
            "megabytes": sum(entry.size for entry in group) / 1e6,
            "in_use": sum(entry.in_use for entry in group),
            "last_used": f"{datetime.fromtimestamp(group[-1].used):%Y-%m-%d %H:%M}",
        }
        rows.append(row)
    return rows


def _size_text(size: float) -> str:
    """Write a number of bytes in GB or MB."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
