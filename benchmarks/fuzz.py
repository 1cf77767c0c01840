"""Feed damaged files to each of pvjax's own parsers. Any end but a result or an InputError fails.

    python benchmarks/fuzz.py --minutes 10 --jobs 2 --out findings/ [PARSER ...]

Each parser runs in a process of its own, with a cap on its memory and on the CPU time of an input.
An input that gives a new kind of outcome joins those that are mutated. Linux only.
"""

import argparse
import contextlib
import ctypes
import json
import multiprocessing
import os
import random
import re
import resource
import tempfile
import time
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from fuzz_targets import TARGETS

from pvjax.errors import InputError

MAX_MEMORY = 3 << 30
HANG_SECONDS = 20
MAX_INPUT_BYTES = 1 << 17
MAX_POOL = 400
MAX_DEATHS = 3

# What mutations put into a file.
NUMBERS = [*map(str, (0, -1, 1, 0.5, 255, 65535, 12000, 1e8, 10**9 - 1, -0.0, 1e-320))]
NUMBERS += ["1e400", "nan", "0,5", "9" * 5000]
VALUES = [None, True, "", "x", "\ud800", [], {}, [[]], [{}], 0, -1, 0.5, 1e8, 10**400, float("nan")]
LAUGHS = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 9}">' for k in range(12))
ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(50))
PREAMBLES = [
    f'<!DOCTYPE a [<!ENTITY e0 "ha">{LAUGHS}]>',
    '<!DOCTYPE a [<!ENTITY e12 SYSTEM "absent.txt">]>',
    '<?xml version="1.0" encoding="utf-7"?>',
    ALIASES,
    "\ufeff",
]
WORDS = [
    *'[]{}<>",;:#&*!|\t\n\r\0\\ ',
    "&e12;",
    "*a50",
    "&a [*a]",
    "<<: *a50\n",
    "é",
    "热",
    "---\n",
]
ENCODINGS = ("utf-16", "utf-16-be", "utf-32", "gbk", "cp1252", "cp932")


class Counts(ctypes.Structure):
    """One parser's totals, in memory that its process shares with the parent."""

    _fields_ = (
        ("inputs", ctypes.c_long),
        ("read", ctypes.c_long),
        ("tracebacks", ctypes.c_long),
        ("cpu_seconds", ctypes.c_double),
        ("slowest_seconds", ctypes.c_double),
    )


def mutated(raw: bytes, pool: list[bytes], rng: random.Random) -> bytes:
    """Damage a file in one random way. `pool` holds other files to splice in."""
    start = rng.randrange(len(raw) + 1)
    stop = start + rng.choice((0, 1, 1, 2, 4, 30))
    match rng.randrange(11):
        case 0:  # Random bytes.
            return raw[:start] + rng.randbytes(stop - start) + raw[stop:]
        case 1:  # Extreme bytes.
            return raw[:start] + rng.choice((b"\0", b"\xff", b"\x7f")) * (stop - start) + raw[stop:]
        case 2:  # A gap, or a truncated file.
            return raw[:start] + (raw[stop:] if rng.random() < 0.8 else b"")
        case 3:  # A repeated piece.
            return raw[:start] + raw[start:stop] * rng.choice((2, 50, 5000)) + raw[stop:]
        case 4:  # The end of another file.
            other = rng.choice(pool)
            return raw[:start] + other[rng.randrange(len(other) + 1) :]
        case 5:  # A piece of syntax.
            return raw[:start] + rng.choice(WORDS).encode() * rng.choice((1, 1, 3000)) + raw[stop:]
        case 6:  # An XML entity or a YAML alias that expands enormously.
            value = rng.choice(("*a50", "&e12;")).encode()
            body = _replaced(raw, rb"(?<=: ).+|(?<=>)[^<]+", value, rng)
            return rng.choice(PREAMBLES).encode() + body
        case 7:  # Another encoding.
            return raw.decode(errors="ignore").encode(rng.choice(ENCODINGS), "ignore")
        case 8 | 9:  # Another JSON value. If the file is not JSON, another number.
            with contextlib.suppress(ValueError, RecursionError):
                return json.dumps(_mutated_tree(json.loads(raw), rng)).encode()
    return _replaced(raw, rb"-?[\d.]+", rng.choice(NUMBERS).encode(), rng)


def _replaced(raw: bytes, pattern: bytes, new: bytes, rng: random.Random) -> bytes:
    """Replace one match of the pattern, chosen at random."""
    start, stop = rng.choice([found.span() for found in re.finditer(pattern, raw)] or [(0, 0)])
    return raw[:start] + new + raw[stop:]


def _mutated_tree(tree: Any, rng: random.Random) -> Any:
    """Replace or delete one value, somewhere in a parsed JSON document."""
    if not isinstance(tree, list | dict) or not tree or rng.random() < 0.1:
        return rng.choice([*VALUES, [tree], [tree] * 20])
    key = rng.choice(list(tree) if isinstance(tree, dict) else range(len(tree)))
    if rng.random() < 0.1:
        del tree[key]
    else:
        tree[key] = _mutated_tree(tree[key], rng)
    return tree


def work(name: str, seed: int, seconds: float, out: Path, current: Any, counts: Any) -> None:
    """Feed one parser mutated inputs, in a child process.

    Args:
        name: The parser, one of `TARGETS`.
        seed: The seed of the mutations.
        seconds: The CPU time after which to stop.
        out: The folder for inputs that give a traceback.
        current: Shared bytes for the input's length and content, in case this process dies on it.
        counts: The shared `Counts`.
    """
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY, MAX_MEMORY))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    read, seeds = TARGETS[name]()
    for raw in seeds:
        read(raw)  # A seed that is refused would test next to nothing.
    rng, pool, outcomes, used = random.Random(seed), list(seeds), set(), time.process_time()
    while counts.cpu_seconds < seconds:
        raw = rng.choice(seeds if rng.random() < 0.5 else pool)
        for _ in range(rng.choice((1, 1, 2, 4))):
            raw = mutated(raw, pool, rng)[:MAX_INPUT_BYTES]
        current[: 4 + len(raw)] = len(raw).to_bytes(4) + raw
        started = time.process_time()
        resource.setrlimit(resource.RLIMIT_CPU, (int(started) + HANG_SECONDS, -1))
        try:
            outcome = f"read {len(repr(read(raw))).bit_length()}"
            counts.read += 1
        except InputError as error:
            outcome = re.sub(r"'.*'|\d+", "", str(error))[:80]
        except Exception as error:
            outcome = str(traceback.extract_tb(error.__traceback__)[-1])
            counts.tracebacks += 1
            if outcome not in outcomes:
                (out / f"{name}-{seed}-{len(outcomes)}.bin").write_bytes(raw)
                (out / f"{name}-{seed}-{len(outcomes)}.txt").write_text(
                    ascii(traceback.format_exc())
                )
        if outcome not in outcomes and len(pool) < MAX_POOL and len(raw) < MAX_INPUT_BYTES // 16:
            pool.append(raw)
        outcomes.add(outcome)
        now = time.process_time()
        counts.inputs += 1
        counts.cpu_seconds += now - used
        counts.slowest_seconds = max(counts.slowest_seconds, now - started)
        used = now


def fuzz(name: str, seed: int, minutes: float, out: Path) -> dict[str, Any]:
    """Fuzz one parser, starting its process again if that dies. Print and return its totals."""
    context, started = multiprocessing.get_context("forkserver"), time.monotonic()
    current, counts = context.RawArray("c", 4 + MAX_INPUT_BYTES), context.RawValue(Counts)
    seconds, deaths = 60 * minutes, 0
    while counts.cpu_seconds < seconds and deaths < MAX_DEATHS:
        arguments = (name, seed + deaths, seconds, out, current, counts)
        child, inputs = context.Process(target=work, args=arguments), -1
        child.start()
        while child.is_alive() and inputs < counts.inputs:  # It may hang without working.
            inputs = counts.inputs
            child.join(30 * HANG_SECONDS)
        if child.exitcode != 0:
            child.kill()
            raw = current[4 : 4 + int.from_bytes(current[:4])]
            (out / f"{name}-{seed + deaths}-exit{child.exitcode}.bin").write_bytes(raw)
            deaths += 1
    row = {
        "parser": name,
        "wall_s": int(time.monotonic() - started),
        "cpu_s": int(counts.cpu_seconds),
    }
    row |= {"inputs": counts.inputs, "read": counts.read, "tracebacks": counts.tracebacks}
    row |= {"hangs_or_crashes": deaths, "slowest_s": round(counts.slowest_seconds, 2)}
    print(json.dumps(row), flush=True)
    return row


def main() -> int:
    """Fuzz the chosen parsers, and return 1 if any gave a traceback, hung or crashed."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parsers", nargs="*", help=f"default: {' '.join(TARGETS)}")
    parser.add_argument("--minutes", type=float, default=10, help="of CPU time, for each parser")
    parser.add_argument("--jobs", type=int, default=1, help="parsers at a time")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, required=True, help="for the inputs that fail")
    args = parser.parse_args()
    unknown = set(args.parsers) - set(TARGETS)
    if unknown:
        parser.error(f"there is no parser {min(unknown)}")
    args.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(args.jobs) as pool:
        threads = ("OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM")
        os.environ.update(dict.fromkeys(threads, "1"), TMPDIR=scratch)
        multiprocessing.set_forkserver_preload(["cv2", "tifffile", "pvjax.data.formats.labels"])
        names = args.parsers or TARGETS
        rows = list(pool.map(lambda name: fuzz(name, args.seed, args.minutes, args.out), names))
    return int(any(x["tracebacks"] or x["hangs_or_crashes"] or not x["inputs"] for x in rows))


if __name__ == "__main__":
    raise SystemExit(main())
