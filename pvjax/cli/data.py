"""Check a data set, or paint the synthetic benchmark of pairs."""

import argparse
from pathlib import Path

from pvjax.cli import output
from pvjax.errors import InputError
from pvjax.storage.files import write_atomic


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    check = actions.add_parser("check", help="count classes, copies and unreadable files")
    check.add_argument("source", metavar="SPEC", help="a name, folder, zip, YAML or TFDS set")
    check.add_argument("--labels", metavar="FILE", help="a CSV, JSON or XML file of labels")
    check.add_argument(
        "--bands", nargs=2, default=(), metavar=("VISIBLE", "THERMAL"), help="as data.bands"
    )
    check.add_argument("--out", type=Path, metavar="DIR", help="draw the labels in DIR/index.html")
    output.add_format(check)
    paint = actions.add_parser("paint", help="write pairs with synthetic defects, and YOLO labels")
    paint.add_argument("flight", nargs="?", metavar="FOLDER", help="default: rendered arrays")
    paint.add_argument("--out", required=True, type=Path, metavar="DIR", help="a new folder")
    paint.add_argument("--pairs", type=int, default=1000, metavar="N", help="default: 1000")
    paint.add_argument("--side", type=int, default=256, metavar="PIXELS", help="default: 256")
    paint.add_argument("--seed", type=int, default=0, metavar="N")


def run(args: argparse.Namespace) -> int:
    return _check(args) if args.action == "check" else _paint(args)


def _check(args: argparse.Namespace) -> int:
    from pvjax import console
    from pvjax.data.check import findings, open_source

    page = args.out and _page_in(args.out.expanduser(), args.source)
    found = findings(dataset := open_source(args.source, args.labels, args.bands))
    if page:
        from pvjax.report.check_page import check_page

        write_atomic(page, check_page(dataset, found))
        console.say(f"The labels are drawn in {page}")
    column = "shapes" if "pairs" in found else "images"
    rows = [{"class": name, column: count} for name, count in found["classes"].items()]
    output.emit(args.format, rows, found)
    if args.format != "json":
        things = "pairs" if found.get("pairs") else "images"
        counts = f"{found['images']:,} {things}, {found['duplicate_groups']:,} groups of copies"
        skipped = found.get("skipped_shapes")
        console.say(f"{counts}, {skipped:,} of the shapes skipped." if skipped else f"{counts}.")
        for problem in found["problems"]:
            console.warn(problem)
    return 0


def _page_in(out: Path, source: str) -> Path:
    page, folder = out / "index.html", Path(source).expanduser()
    if folder.is_dir() and out.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"--out {out} lies in {source}. Give a folder outside it.")
    if out.is_file() or (page.exists() and b"pvjax data check" not in page.read_bytes()[:400]):
        raise InputError(f"--out {out} is a file, or holds another index.html. Give a new folder.")
    return page


def _paint(args: argparse.Namespace) -> int:
    from pvjax.data.sources.annotated import scan_scenes
    from pvjax.data.synthetic import benchmark

    out = args.out.expanduser()
    if args.pairs < 20 or args.side > 4096 or args.seed < 0:
        raise InputError("give at least 20 --pairs, a --side up to 4096 and a --seed from 0 up.")
    if out.is_file() or (out.is_dir() and any(out.iterdir())):
        raise InputError(f"--out {out} is not empty. Give a new folder.")
    if args.flight and out.resolve().is_relative_to(Path(args.flight).expanduser().resolve()):
        raise InputError(f"--out {out} lies in {args.flight}. Give a folder outside it.")
    flight = scan_scenes(args.flight) if args.flight else None
    benchmark.write(out, flight, args.pairs, (args.side, args.side), args.seed)
    print(out)
    return 0
