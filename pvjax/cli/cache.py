"""Show what the cache holds, or prune it."""

import argparse
import math
from datetime import datetime

from pvjax.cli import output
from pvjax.errors import InputError
from pvjax.storage.files import cache_dir


def configure(parser: argparse.ArgumentParser) -> None:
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
    from pvjax import console
    from pvjax.storage import cache

    limit, removed = cache.limit(), []
    if args.action == "prune":
        removed = cache.prune(limit if args.to is None else cache.parse_size(args.to, "--to"))
    elif args.to is not None:
        raise InputError("--to goes with `pvjax cache prune`.")
    entries, groups = cache.entries(), dict[str, list[cache.Entry]]()
    for entry in entries:
        groups.setdefault(entry.name if args.action == "list" else entry.kind, []).append(entry)
    rows = [
        {
            "name": name,
            "entries": len(group),
            "megabytes": sum(entry.size for entry in group) / 1e6,
            "in_use": sum(entry.in_use for entry in group),
            "last_used": f"{datetime.fromtimestamp(group[-1].used):%Y-%m-%d %H:%M}",
        }
        for name, group in groups.items()
    ]
    total, freed = (sum(entry.size for entry in group) for group in (entries, removed))
    document = {"folder": str(cache_dir()), "bytes": total, "removed_bytes": freed}
    document |= {"limit_bytes": int(limit) if limit < math.inf else None, "contents": rows}
    output.emit(args.format, rows, document)
    if args.action == "prune":
        held = sum(entry.size for entry in entries if entry.in_use)
        console.say(f"Removed {_size(freed)}." + f" Running jobs hold {_size(held)}." * bool(held))
    bound = f"of at most {_size(limit)}" if limit < math.inf else "with no limit"
    console.say(f"{cache_dir()} holds {_size(total)} {bound} ({cache.LIMIT_VARIABLE}).")
    return 0


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"
