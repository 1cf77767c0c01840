"""A sweep's results on further data sets: those of `test.sources`, and of `pvjax evaluate`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from pvjax import console
from pvjax.config import plugins
from pvjax.data.dataset import warn_once
from pvjax.errors import InputError
from pvjax.report.results import Results, SourceSummary, TrialResult
from pvjax.report.statistics import with_statistics
from pvjax.sweep.group_sums import sums_of_scores
from pvjax.sweep.merge import read_results
from pvjax.sweep.workdir import Workdir
from pvjax.tasks import extra_metrics
from pvjax.tasks.group_sums import GroupSums
from pvjax.tasks.load import task_name
from pvjax.tasks.registry import predictor_of, task_class
from pvjax.tasks.scores import SUBSET
from pvjax.tasks.sources import Source, forget_sources, source_for_model, source_for_trial
from pvjax.tasks.task import Task
from pvjax.weights.fingerprint import digest
from pvjax.weights.model_file import FILE_NAME, Description, SavedModel, read_model


@dataclass
class Scored:
    """A trial's result together with its per-group sums. Metrics join and leave both at once."""

    result: TrialResult
    sums: dict[str, GroupSums]

    def drop(self, is_unwanted: Callable[[str], bool]) -> None:
        """Remove the test metrics for whose keys the function is true."""
        metrics = self.result.metrics
        self.result.metrics = {key: x for key, x in metrics.items() if not is_unwanted(key)}
        self.sums = {key: x for key, x in self.sums.items() if not is_unwanted(key)}

    def drop_source(self, name: str) -> None:
        """Remove all that was measured on one further data set."""
        self.result.sources.pop(name, None)
        self.drop(lambda key: key.partition(SUBSET)[2] == name)


def check_sources(task: Task) -> None:
    """Open a trial's `test.sources` before it trains, and warn of the images that would leak.

    Raises:
        InputError: A source cannot be used, or has no image that the trial can be tested on.
    """
    for name in task.config.test.source_paths():
        try:
            source = source_for_trial(task, name)
        except InputError as error:
            raise InputError(f"test.sources.{name}: {error}") from error
        if not len(source.indices):
            raise InputError(
                f"test.sources.{name} has only duplicates of images that are trained or validated "
                "on, so it tests nothing. Give other images."
            )
        if len(source.leaked):
            warning = f"test.sources.{name}: {_leak_warning(source, 'training or validation')}"
            warn_once([warning], source.dataset.config)


def update_sources(
    scored: Scored, task: Task, model: Callable[[], SavedModel | None], redo: bool = False
) -> list[str]:
    """Make a result cover exactly the trial's `test.sources`, scoring only what is out of date.

    Args:
        scored: The result, which is changed in place.
        task: The trial's task.
        model: Gives its trained model, or None if the weights are gone.
        redo: Whether to score the sources that are up to date too, if the weights are there.

    Returns:
        The names of the sources that could not be scored, for lack of weights.
    """
    result, wanted, unscored = scored.result, task.config.test.source_paths(), []
    for name in result.sources.keys() - wanted.keys():
        scored.drop_source(name)
    for name in wanted:
        source, stored = source_for_trial(task, name), result.sources.get(name)
        is_current = stored is not None and stored.digest == _digest(source, result)
        if is_current and not redo:
            continue
        if saved := model():
            if task.config.earlier_models or result.members:  # They pass on what they have learnt.
                source = source.unseen_by([saved.description])
            _add_source(scored, name, source, saved, task.metric_functions)
        elif not is_current:
            scored.drop_source(name)
            unscored.append(name)
    return unscored


def evaluate_sweep(workdir: Workdir, location: str, labels: str | None) -> tuple[Results, Source]:
    """Score every trial that has a model on one more data set. The workdir is only read.

    Args:
        workdir: The sweep.
        location: The data, as for `data.source`.
        labels: A file of labels, as for `data.labels`.

    Returns:
        The sweep's results with that data as a further source, and the data as it was opened.

    Raises:
        InputError: No trial has a model, or the data cannot be used.
    """
    forget_sources()
    results = read_results(workdir)
    done = [trial for trial in results.trials if trial.status == "done"]
    with_model = [trial for trial in done if (workdir.path / trial.dir / FILE_NAME).exists()]
    if not with_model:
        raise InputError(f"{workdir.path} holds no finished model. Run its launch to the end.")
    warn_of_missing_weights(len(done) - len(with_model), location)

    folders = {trial.dir: str(workdir.path / trial.dir) for trial in with_model}
    descriptions = {key: read_model(folder).description for key, folder in folders.items()}
    sums = {trial.dir: workdir.metric_sums(trial) or {} for trial in results.trials}
    unseen: dict[tuple[Source, int | None], Source] = {}
    with console.progress() as bar:
        for trial in bar.track(with_model, description="Scoring"):
            saved = read_model(folders[trial.dir])
            task = task_class(task_name(folders[trial.dir], saved))
            whole = source_for_model(task, saved.description, location, labels)

            # All variants of a fold are scored on the same images, so that they can be paired.
            if (whole, trial.fold) not in unseen:
                rivals = [descriptions[t.dir] for t in with_model if t.fold == trial.fold]
                unseen[whole, trial.fold] = _unseen_by_all(whole, rivals)
            source = unseen[whole, trial.fold]

            scored, name = Scored(trial, dict(sums[trial.dir])), _column_name(source, trial)
            _add_source(scored, name, source, saved, _imported_metrics(trial))
            sums[trial.dir] = scored.sums
    return with_statistics(results, lambda trial: sums[trial.dir]), source


def warn_of_missing_weights(trials: int, data: str) -> None:
    """Say how many finished trials cannot be scored on some data, if any."""
    if trials:
        console.warn(
            f"{console.count(trials, 'trial')} cannot be scored on {data}, as the weights are "
            'gone. With run.keep = "best", set test.sources before training.'
        )


def _unseen_by_all(source: Source, models: list[Description]) -> Source:
    """Leave out the images that any of these models has learnt, and warn of them."""
    dataset = source.dataset

    # A model that was trained on this very data may be scored only on its test split.
    for config in {model.split_of(dataset.fingerprint) for model in models}:
        if config:
            is_tested = np.isin(np.arange(len(dataset)), dataset.split(config).test)
            source = source.without(~is_tested)
    source = source.unseen_by(models)
    if not len(source.indices):
        raise InputError(
            f"the sweep was trained on every image of {dataset.name}. Give other data."
        )
    warnings = [_leak_warning(source, "training")] if len(source.leaked) else []
    if any(model.seen is None for model in models):
        warnings.append("some models' files do not say which images they have learnt.")
    warn_once(warnings, dataset.config)
    return source


def _add_source(
    scored: Scored,
    name: str,
    source: Source,
    saved: SavedModel,
    functions: Mapping[str, extra_metrics.MetricFunction],
) -> None:
    """Run a model on a source, and add its lead and extra metrics there, as in `top1@name`."""
    result, dataset = scored.result, source.dataset
    scored.drop_source(name)
    result.sources[name] = SourceSummary(
        name=dataset.name,
        images=len(source.indices),
        leaked=len(source.leaked),
        digest=_digest(source, result),
    )
    if not len(source.indices):
        return

    predictor = predictor_of(task_name(result.dir, saved))(saved)
    score_rows = predictor.run_on(dataset, source.indices, source.class_numbers, functions)
    scores = score_rows(np.arange(len(source.indices)))
    keys = _present([next(iter(result.metrics)), *result.extra_metrics], scores.metrics)
    sums = sums_of_scores(scores, keys, score_rows, dataset, source.indices)
    for key in keys:
        result.metrics[f"{key}{SUBSET}{name}"] = scores.metrics[key]
        if key in sums:
            scored.sums[f"{key}{SUBSET}{name}"] = sums[key]


def _present(keys: Iterable[str], metrics: Mapping[str, float]) -> list[str]:
    """Keep the keys that the metrics have. A source without faults has no recall, for example."""
    return [key for key in keys if key in metrics]


def _digest(source: Source, result: TrialResult) -> str:
    """Hash all that decides a trained model's metrics on a source."""
    return digest(source.dataset.fingerprint, sorted(result.extra_metrics.items()))


def _leak_warning(source: Source, splits: str) -> str:
    """Say how many images are left out as duplicates of those in these splits."""
    total = len(source.indices) + len(source.leaked)
    return (
        f"left out {len(source.leaked):,} of {console.count(total, 'image')} as duplicates of "
        f"{splits} images, such as {source.dataset.paths[source.leaked[0]]}."
    )


def _column_name(source: Source, trial: TrialResult) -> str:
    """Name the data as it names itself, unless one of the trial's columns has that name."""
    name = source.dataset.name
    is_taken = any(key.partition(SUBSET)[2] == name for key in trial.metrics)
    return f"{name} (--data)" if is_taken else name


def _imported_metrics(trial: TrialResult) -> dict[str, extra_metrics.MetricFunction]:
    """Return a stored trial's extra metrics. A workdir never imports a user's code.

    Raises:
        InputError: One of them is a user's function that has not been imported.
    """
    if not trial.extra_metrics:
        return {}
    listed, monitor = trial.settings["test"]["metrics"], trial.settings["train"]["monitor"]
    names = extra_metrics.named_metrics(listed, monitor)
    for name in names:
        if ":" in name and plugins.imported(name) is None:
            module = name.partition(":")[0]
            raise InputError(f"the sweep reports the metric {name}. Give --import {module}.")
    return extra_metrics.metric_functions(names)
