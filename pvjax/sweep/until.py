"""The rounds of `--until`: each adds seeds to the variants whose comparison is still undecided.

The report makes every decision, from the stored results alone (see `report.stats.sequential`).
So a sweep that is launched again comes to the same rounds.
"""

import math
from collections.abc import Collection, Sequence

from pvjax import console
from pvjax.errors import InputError
from pvjax.report.formatting import names_or_count
from pvjax.report.references import references_by_name
from pvjax.report.results import Difference, StoppingRule
from pvjax.report.stats.sequential import TEST_SET_TOO_SMALL, UNDECIDED, WITHIN_NOISE, looks_until
from pvjax.sweep.experiment import Experiment
from pvjax.sweep.manifest import Manifest
from pvjax.sweep.plan import Trial, needed, one_of_each, repeat_of
from pvjax.sweep.workdir import Workdir

DEFAULT_MAX_SEEDS = 16


def stopping_rule(margin: float, experiment: Experiment, has_given_seeds: bool) -> StoppingRule:
    """Make the rule for `--until MARGIN`.

    Args:
        margin: The flag's value.
        experiment: The experiment, with any `--seeds`.
        has_given_seeds: Whether the user chose its `seeds`, which are then the maximum.

    Raises:
        InputError: The margin is no positive number, or the maximum is one seed.
    """
    is_number = isinstance(margin, int | float) and not isinstance(margin, bool)
    if not is_number or not 0 < margin < math.inf:
        raise InputError(f"--until {margin} is not valid. Give a number of points above 0, as 1.0.")
    max_seeds = experiment.seeds if has_given_seeds else DEFAULT_MAX_SEEDS
    if max_seeds < 2:
        raise InputError(
            "with --until, `seeds` is the most to run, and 1 is too few. Raise --seeds."
        )
    return StoppingRule(margin=margin, max_seeds=max_seeds)


def check_until(trials: list[Trial], reference: str | None, conflicts: Collection[str]) -> None:
    """Raise an `InputError` if the plan has nothing to compare, or cannot run in rounds.

    Args:
        trials: The plan.
        reference: The experiment's `reference`.
        conflicts: The flags and entries in use that give some variants fewer runs.
    """
    if not references_by_name(reference, {trial.variant_name for trial in trials}):
        raise InputError(
            "--until compares variants with a reference. Give the experiment at least two "
            "variants, and name one of them as `reference`."
        )
    if any(trial.members for trial in trials):
        conflicts = [*conflicts, "the ensembles"]
    if conflicts:
        raise InputError(
            "--until needs the results of every variant on the same seeds and folds. Drop it, or "
            f"drop {' and '.join(conflicts)}."
        )


def trials_of_later_rounds(
    workdir: Workdir, trials: list[Trial], rule: StoppingRule
) -> list[Trial]:
    """Return the trials of later rounds that an earlier launch has called for, or has begun."""
    stored = workdir.manifest()
    is_same_rule = stored.until == rule
    begun = {trial.place for trial in stored.trials if is_same_rule or workdir.has_begun([trial])}
    possible = _with_seeds(trials, {trial.name for trial in trials}, rule.max_seeds)
    return [trial for trial in possible if trial.place in begun]


def warn_of_changed_rule(stored: Manifest, rule: StoppingRule) -> None:
    """Warn if the workdir's results have been looked at under another rule."""
    if stored.until and stored.until != rule:
        console.warn(
            f"this sweep was begun with --until {stored.until.margin:g} --seeds "
            f"{stored.until.max_seeds}, and all its verdicts are now made anew. Their error rates "
            "hold only for a margin and a maximum that were chosen before the results were seen."
        )


def next_round(
    trials: list[Trial], differences: Sequence[Difference], rule: StoppingRule
) -> list[Trial]:
    """Make the trials that the undecided comparisons need for their next look.

    Args:
        trials: The plan so far.
        differences: The report's comparisons.
        rule: The sweep's rule.
    """
    undecided = [difference for difference in differences if difference.verdict == UNDECIDED]
    if not undecided:
        return []
    # Data sets are tested apart, and those that are furthest behind go first.
    seeds_so_far = min(difference.seeds for difference in undecided)
    seeds = min(look for look in looks_until(rule.max_seeds) if look > seeds_so_far)
    wanted = set()
    for difference in undecided:
        if difference.seeds == seeds_so_far:
            wanted |= {difference.name, difference.reference}
    names = {trial.name for trial in trials if trial.variant_name in wanted}

    # A trial reads the `@variant` of its own seed, so those get the new seeds too.
    while sources := needed([trial for trial in trials if trial.name in names]) - names:
        names |= sources
    added = _with_seeds(trials, names, seeds)
    if added:
        console.say(
            f"Undecided: {len(undecided)} of {console.count(len(differences), 'comparison')}. "
            f"Going on to {seeds} seeds, with {console.count(len(added), 'more trial')}."
        )
    return added


def say_why_it_ended(differences: Sequence[Difference], rule: StoppingRule) -> None:
    """Name the comparisons that the rounds have left without a verdict, with the remedy."""
    too_small = [d.name for d in differences if d.verdict == TEST_SET_TOO_SMALL]
    if too_small:
        console.say(
            f"Stopped for {names_or_count(too_small)}: the test set is too small for more seeds to "
            "help. Test more images, as data.folds does, or give --until a wider margin."
        )
    at_the_limit = [d.name for d in differences if d.verdict == WITHIN_NOISE]
    if at_the_limit:
        console.say(
            f"Stopped for {names_or_count(at_the_limit)}: still within noise at the maximum of "
            f"{rule.max_seeds} seeds, which --seeds sets."
        )


def _with_seeds(trials: list[Trial], names: Collection[str], count: int) -> list[Trial]:
    """Make the trials that the plan lacks to run these variants on `count` seeds, seed by seed."""
    first_seeds = {name: trial.config.seed for name, trial in one_of_each(trials).items()}
    templates = [t for t in trials if t.name in names and t.config.seed == first_seeds[t.name]]
    places = {trial.place for trial in trials}
    added = []
    for offset in range(count):
        for template in templates:
            seed = template.config.seed + offset
            if template.place._replace(seed=seed) not in places:
                added.append(repeat_of(template, seed, template.fold))
    return added
