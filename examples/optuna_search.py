"""Search the learning rate and the weight decay with Optuna, by ask and tell.

python examples/optuna_search.py    # It needs `pip install optuna`, and trains on ELPV.

Each batch of suggestions trains as one stack. Running the script again repeats the same
suggestions, and so resumes the search from the trials that are stored.
"""

from pathlib import Path
from typing import Any

import optuna
from optuna.trial import TrialState

import pvjax.runtime
from pvjax.report.results import TrialResult

BASE = {
    "model.name": "resnet18_small",
    "data.max_side": 24,
    "data.max_train": 400,
    "train.epochs": 4,
}


def suggest(trial: optuna.Trial) -> dict[str, float]:
    """Draw one trial's settings. These are runtime hyperparameters, so all share one program."""
    return {
        "train.learning_rate": trial.suggest_float("learning_rate", 1e-5, 1e-1, log=True),
        "train.weight_decay": trial.suggest_float("weight_decay", 1e-4, 1e-1, log=True),
    }


def run_batch(study: optuna.Study, size: int, base: dict[str, Any], workdir: Path) -> None:
    """Ask for `size` suggestions, train them as one stack, and tell the study how they did."""
    asked = {}
    for _ in range(size):
        suggestion = study.ask()
        asked[f"trial{suggestion.number}"] = suggestion

    def prune_if_poor(trial: Any, step: int, metrics: dict[str, float]) -> None:
        if "val_top1" in metrics:
            asked[trial.name].report(metrics["val_top1"], int(metrics["epoch"]))
            if asked[trial.name].should_prune():
                raise pvjax.Prune

    variants = {name: suggest(suggestion) for name, suggestion in asked.items()}
    experiment = base | {"variants": variants, "run.stack": size}
    results = pvjax.run(experiment, workdir=workdir, callbacks=[prune_if_poor])
    for result in results.trials:
        tell(study, asked[result.name], result)


def tell(study: optuna.Study, suggestion: optuna.Trial, result: TrialResult) -> None:
    """Give the study a trial's result on validation. The test split takes no part in a search."""
    # Epochs that an earlier run of this script trained have not passed through the callback.
    reported = study.trials[suggestion.number].intermediate_values
    for row in result.history:
        if row["epoch"] not in reported:
            suggestion.report(row["val_top1"], int(row["epoch"]))

    if result.status == "done":
        suggestion.set_user_attr("test_top1", result.metrics["top1"])
        study.tell(suggestion, result.validation["top1"])
    elif result.pruned:
        study.tell(suggestion, state=TrialState.PRUNED)
    else:
        study.tell(suggestion, state=TrialState.FAIL)


def search(base: dict[str, Any], batches: int, size: int, folder: Path) -> optuna.Study:
    """Run a seeded study of `batches` times `size` trials, with a workdir for each batch."""
    study = optuna.create_study(
        direction="maximize",
        # The constant liar keeps the suggestions of one batch apart.
        sampler=optuna.samplers.TPESampler(seed=0, n_startup_trials=size, constant_liar=True),
        pruner=optuna.pruners.MedianPruner(n_startup_trials=size),
    )
    for batch in range(batches):
        run_batch(study, size, base, folder / f"batch{batch}")
    return study


if __name__ == "__main__":
    pvjax.runtime.configure()  # Optional: it gives the command line's speed and compile cache.
    study = search(BASE, batches=3, size=4, folder=Path("runs/optuna"))
    best = study.best_trial
    pruned = study.get_trials(states=[TrialState.PRUNED])
    print(f"{len(study.trials)} trials, {len(pruned)} pruned. The best is trial{best.number}:")
    print(", ".join(f"{name} = {value:.2g}" for name, value in best.params.items()))
    print(
        f"Top-1 is {best.value:.1%} on validation, and {best.user_attrs['test_top1']:.1%} on test."
    )
