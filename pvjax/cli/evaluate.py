"""Score a trained model on labelled images."""

import argparse

from pvjax import console
from pvjax.cli import output, predict


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `pvjax evaluate`."""
    predict.add_model(parser)
    parser.add_argument(
        "--data", required=True, metavar="SPEC", help="a name, folder, zip or TFDS set"
    )
    parser.add_argument("--labels", metavar="FILE", help="a CSV, JSON or XML file of labels")
    parser.add_argument(
        "--split",
        choices=("test", "val", "all"),
        help="default: the model's test split if this is its training data, else all",
    )
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
    """Print the metrics, overall and by class. Return 1 if an image could not be read, else 0."""
    evaluation = predict.load_model(args).evaluate(args.data, args.labels, args.split)
    predict.warn_about(evaluation.predictions)
    console.say(evaluation.summary)

    document = evaluation.document
    class_rows = []
    for name, metrics in document["per_class"].items():
        class_rows.append({"class": name, **metrics, "support": int(metrics["support"])})

    # A terminal gets two tables, since the classes have other columns than the whole.
    if args.format == "table":
        output.emit("table", [{"images": document["images"], **document["metrics"]}])
        if class_rows:
            print()
            output.emit("table", class_rows)
    else:
        overall_row = {"class": "(all)", "support": document["images"], **document["metrics"]}
        output.emit(args.format, [overall_row, *class_rows], document)
    return 0 if evaluation.flawless else 1
