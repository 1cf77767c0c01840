"""Score a trained model on labelled images."""

import argparse

from pvjax.cli import output, predict


def configure(parser: argparse.ArgumentParser) -> None:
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
    from pvjax import console

    evaluation = predict.load_model(args).evaluate(args.data, args.labels, args.split)
    predict.warn_about(evaluation.predictions)
    console.say(evaluation.summary)
    document = evaluation.document
    overall = {"class": "(all)", "support": document["images"], **document["metrics"]}
    by_class = [
        {"class": name, **figures, "support": int(figures["support"])}
        for name, figures in document["per_class"].items()
    ]
    if args.format == "table":
        output.emit("table", [{"images": document["images"], **document["metrics"]}])
        if by_class:
            print()
            output.emit("table", by_class)
    else:
        output.emit(args.format, [overall, *by_class], document)
    return int(not evaluation.flawless)
