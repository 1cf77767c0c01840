"""The content of a workdir's `results.json`, from which every report is made.

The field names are stored keys and stay as they are. Metrics are fractions between 0 and 1,
except for a trial's `losses`.
"""

from typing import Any, Literal

from pydantic import BaseModel

from pvjax.tasks.scores import Table

FORMAT_VERSION = 1


class DataSummary(BaseModel):
    """The images that a trial saw, and how they were split.

    Attributes:
        name: The data set's name.
        fingerprint: A hash of its content.
        classes: The class names, in the order of the model's outputs.
        image_shape: The height, width and channels of the model's input.
        protocol: How the splits were made, in words.
        split_sizes: The number of images in `train`, `val` and `test`.
        majority_top1: The test top-1 of always answering the largest training class.
        duplicate_groups: How many groups of duplicate images the data has.
        skipped: A line for each file that could not be read.
        skipped_shapes: A line for each labelled shape that could not be used.
    """

    name: str
    fingerprint: str
    classes: list[str]
    image_shape: tuple[int, int, int]
    protocol: str
    split_sizes: dict[str, int]
    majority_top1: float | None = None
    duplicate_groups: int
    skipped: list[str] = []
    skipped_shapes: list[str] = []


class SourceSummary(BaseModel):
    """A further data set on which a trial was tested.

    Attributes:
        name: The data set's name.
        images: How many of its images were scored.
        leaked: How many more were left out, as duplicates of the trial's training data.
        digest: A hash of its content and of the metrics, which tells when to score it again.
    """

    name: str
    images: int
    leaked: int
    digest: str


class Faults(BaseModel):
    """A trial's threshold for faults, and what other thresholds would have given on test.

    Attributes:
        healthy: The classes that are no fault.
        recall: The target of `test.recall`.
        threshold: The probability of a fault from which an image counts as faulty.
        curve: The precision at a recall of 1%, 2%, ... 100%. Empty without faulty test images.
    """

    healthy: list[str]
    recall: float
    threshold: float
    curve: list[float]


class TrialResult(BaseModel):
    """One variant trained with one seed on one fold, or an ensemble of such trials.

    Attributes:
        name: The variant's name, including any tuned values.
        variant: In a tuned sweep, the name without the tuned values.
        seed: The seed of the weights, the batches and the augmentation.
        fold: The fold that was tested, or None without cross-validation.
        status: Only a trial that is `done` enters any result.
        pruned: Whether a callback `stopped` it for good, and not successive halving for now.
        dir: The trial's folder within the workdir.
        model: The model's name.
        params: The number of parameters.
        trainable_params: How many of them the optimizer updated, or None if that was not recorded.
        gmacs: Billions of multiply-accumulates per image.
        metrics: The test metrics. The first is the lead metric, which ranks the variants.
        validation: The same metrics on the validation split.
        losses: The metrics that are plain numbers and better when lower.
        extra_metrics: The metrics that `test.metrics` and `test.recall` have added, each with a
            text that identifies its definition.
        sources: The further test sets by name. Their metrics have keys such as `top1@site_b`.
        faults: Under `test.recall`, the fitted threshold and the curve.
        per_class: Test metrics by class, and then by metric.
        confusion: Test counts with a row per true class and a column per predicted class.
        curves: A detector's precision at each percent of recall, by class.
        history: The epoch, step, losses and validation metrics at each validation.
        log: The loss, gradient norm and learning rate of each logged step.
        best_epoch: The epoch whose weights were kept and tested.
        images_per_second: The throughput of the training steps alone, without compilation,
            validation and any cached trunk.
        frames_per_second: A detector's inference throughput, one image at a time.
        train_seconds: The time spent on training.
        members: For an ensemble, the folders of its members.
        analyses: Further tables by their title, such as robustness to weather.
        settings: The trial's whole config.
        data: The images that it saw.
        environment: The versions and the hardware that it ran with.
        error: Why it failed or diverged.
    """

    name: str
    variant: str | None = None
    seed: int
    fold: int | None = None
    status: Literal["done", "diverged", "failed", "stopped", "pending"]
    pruned: bool = False
    dir: str
    model: str
    params: int
    trainable_params: int | None = None
    gmacs: float
    metrics: dict[str, float] = {}
    validation: dict[str, float] = {}
    losses: list[str] = []
    extra_metrics: dict[str, str] = {}
    sources: dict[str, SourceSummary] = {}
    faults: Faults | None = None
    per_class: Table = {}
    confusion: list[list[int]] = []
    curves: dict[str, list[float]] = {}
    history: list[dict[str, float]] = []
    log: list[dict[str, float]] = []
    best_epoch: int | None = None
    images_per_second: float | None = None
    frames_per_second: float | None = None
    train_seconds: float | None = None
    members: list[str] = []
    analyses: dict[str, Table] = {}
    settings: dict[str, Any] = {}
    data: DataSummary | None = None
    environment: dict[str, str] = {}
    error: str | None = None

    @property
    def variant_name(self) -> str:
        """The variant that this trial belongs to, which `[tune]` sets apart from its `name`."""
        return self.variant or self.name


class Published(BaseModel):
    """A paper's results, to be quoted beside ours.

    Attributes:
        source: The citation.
        dataset: The data set that the results hold for.
        metrics: The results by variant and then by metric, as fractions.
    """

    source: str
    dataset: str
    metrics: Table


class Estimate(BaseModel):
    """A result with its uncertainty.

    Attributes:
        value: The measured result.
        interval: Its 95% interval, or None if the noise is unknown.
        resampled: Whether the interval covers the choice of test images.
    """

    value: float
    interval: tuple[float, float] | None = None
    resampled: bool = False


class Difference(BaseModel):
    """A variant's paired difference from its reference.

    Attributes:
        name: The variant.
        reference: The variant that is subtracted from it.
        pairs: The number of runs (seed and fold) that both have finished. With one pair, the
            interval does not cover the seed.
        seeds: Under `--until`, the number of seeds at its latest look. Otherwise 0.
        change: The variant's metric minus the reference's.
        p_value: The p-value, corrected for the other comparisons by Holm's method.
        detectable: The true difference that these runs would show four times in five.
        verdict: The conclusion in words, such as "better" or "within noise".
        unsettled_tuning: Whether failed or pending runs may yet change either one's tuned values.
    """

    name: str
    reference: str = ""
    pairs: int
    seeds: int = 0
    change: Estimate | None = None
    p_value: float | None = None
    detectable: float | None = None
    verdict: str
    unsettled_tuning: bool = False


class StoppingRule(BaseModel):
    """When `--until` stops adding seeds.

    Attributes:
        margin: A difference under this is equivalent. In points, or for a loss in its own units.
        max_seeds: The most seeds that a variant gets.
    """

    margin: float
    max_seeds: int


class Share(BaseModel):
    """The fraction of the lead metric's variance between variants that one term explains.

    Attributes:
        key: A setting's dotted key, or `a × b` for the interaction of two.
        share: The fraction.
        low: The lower end of its 95% interval. Above zero, the effect is beyond noise.
        high: The upper end.
    """

    key: str
    share: float
    low: float
    high: float


class Effect(BaseModel):
    """The lead metric along one setting, averaged over the other settings.

    Attributes:
        values: Values of the setting.
        mean: The fitted metric at each of them.
        low: The lower edge of a 95% band for the curve's shape.
        high: The upper edge.
    """

    values: list[Any]
    mean: list[float]
    low: list[float]
    high: list[float]


class Surrogate(BaseModel):
    """The fit that tells which settings matter.

    Attributes:
        points: The variants that it was fitted to.
        r2: Its cross-validated R². At zero or below, the fit has failed.
        unexplained: The fraction of the variance that no term explains.
        effects: Each setting's curve, by its key.
    """

    points: list[str]
    r2: float
    unexplained: float
    effects: dict[str, Effect]


class Selection(BaseModel):
    """The test result of choosing the best variant within each fold (nested selection).

    Attributes:
        best: The variants that lead on validation over all folds, for which this result stands.
        chosen: The variant that each fold chose by its own validation split, in fold order.
        tied_folds: In how many folds several led, so that the first in the plan was taken.
        figures: The chosen runs' test metrics with the folds pooled, by the metric's key.
    """

    best: list[str]
    chosen: list[str]
    tied_folds: int
    figures: dict[str, Estimate]


class ChangedImage(BaseModel):
    """A test image that only one of a variant and its reference gets right in most runs.

    Attributes:
        path: The image, within its data set.
        label: Its true class.
        mistaken_for: The commonest wrong answer of the one that gets it wrong.
        probability_change: The variant's mean probability of the true class minus the reference's.
    """

    path: str
    label: str
    mistaken_for: str
    probability_change: float


class Contrast(BaseModel):
    """Where the best variant differs from its reference.

    Attributes:
        name: The variant that is best on validation, references aside.
        reference: Its reference.
        metric: What is compared in each class, such as `recall` or `ap50`.
        classes: The paired difference in each class, whose `name` is the class.
        fixed: The images that only the variant gets right, largest change first. None if the
            task has no single label per image, or the predictions were not read.
        broken: Likewise, those that only the reference gets right.
    """

    name: str
    reference: str
    metric: str
    classes: list[Difference]
    fixed: list[ChangedImage] | None = None
    broken: list[ChangedImage] | None = None


class SuspectLabel(BaseModel):
    """A test image to which nearly every trial gives the same other class, with confidence.

    Attributes:
        dataset: The name of its data set.
        path: The image, within that data set.
        label: Its class in the data.
        predicted: The class that the trials give it.
        confidence: The median calibrated probability of that class, among the trials that gave it.
        agreeing_trials: How many trials gave it.
        trials: How many trials tested the image.
    """

    dataset: str
    path: str
    label: str
    predicted: str
    confidence: float
    agreeing_trials: int
    trials: int


class Statistics(BaseModel):
    """Everything that is computed from several trials.

    Attributes:
        figures: The test metrics with the folds pooled, by variant and then by metric.
        differences: Each variant's difference from the reference in the lead metric.
        metric_differences: The same in each metric of `test.metrics` and `test.recall`, by key.
        subset_differences: The same on subsets of the test images and on further test sets, by a
            key such as `map50@night`.
        factors: Each setting's fraction of the variance, largest first.
        interactions: The same for the pairs of settings that stand out.
        surrogate: The fit behind `factors` and `interactions`.
        too_few_points: Why a grid or a sampled space has no surrogate, if it has none.
        selections: For each data set with folds, the unbiased test result of its best variant.
        pareto_fronts: By the kind of cost, such as `gmacs`, the variants that no other one on
            their data set beats on validation at the same or a lower cost.
        contrasts: For each data set, where its best variant differs from the reference.
        suspect_labels: The test images whose labels are probably wrong, most confident first.
    """

    figures: dict[str, dict[str, Estimate]]
    differences: list[Difference] = []
    metric_differences: dict[str, list[Difference]] = {}
    subset_differences: dict[str, list[Difference]] = {}
    factors: list[Share] = []
    interactions: list[Share] = []
    surrogate: Surrogate | None = None
    too_few_points: str | None = None
    selections: list[Selection] = []
    pareto_fronts: dict[str, list[str]] = {}
    contrasts: list[Contrast] = []
    suspect_labels: list[SuspectLabel] = []


class Commit(BaseModel):
    """A git commit. `dirty` tells whether the working tree had uncommitted changes."""

    hash: str
    dirty: bool


class Provenance(BaseModel):
    """The record of one launch.

    Attributes:
        date: When it started.
        command: Its command line.
        version: The version of pvjax.
        pvjax: The commit of pvjax, if it ran from a clone.
        code: The commits of the user's own repositories, by name.
    """

    date: str
    command: str
    version: str
    pvjax: Commit | None = None
    code: dict[str, Commit] = {}


class Results(BaseModel):
    """The results of a sweep.

    Attributes:
        format_version: The version of this format.
        experiment: The experiment's name.
        dataset: The name of its data.
        description: What the experiment file says of itself.
        scale: The scale at which it ran.
        reference: The variant that the others are compared with. With axes, it may be the part
            of a name that the references at all points share.
        labels: What tables and plots call a variant, by its name.
        axes: The keys of the grid and of the sampled space.
        tune: The keys for which each variant gets its best values, by validation.
        rotation: Under `rotate_folds`, the fold that each variant was dealt, by its trials' name.
        until: The rule by which seeds were added in rounds, if they were.
        deployment_score: Whether the report shows the CTFNet paper's deployment score.
        published: A paper's results for the same variants.
        launches: Each launch that has worked on the sweep.
        statistics: The intervals and verdicts, once they are computed.
        trials: The trials that have ended, in whatever way.
        pending: The planned trials that have not ended yet.
    """

    format_version: int = FORMAT_VERSION
    experiment: str
    dataset: str
    description: str = ""
    scale: Literal["quick", "medium", "paper"] = "quick"
    reference: str | None = None
    labels: dict[str, str] = {}
    axes: list[str] = []
    tune: list[str] = []
    rotation: dict[str, int] = {}
    until: StoppingRule | None = None
    deployment_score: bool = False
    published: Published | None = None
    launches: list[Provenance] = []
    statistics: Statistics | None = None
    trials: list[TrialResult]
    pending: list[TrialResult] = []

    @property
    def planned(self) -> list[TrialResult]:
        """Every trial of the plan: those that have ended, and then those that have not."""
        return [*self.trials, *self.pending]


class Comparison(BaseModel):
    """The results of several workdirs, side by side.

    Attributes:
        format_version: The version of this format.
        workdirs: Each workdir's results, by its name.
        differences: For each workdir after the first, how its variants differ from the first
            workdir's variants of the same names.
    """

    format_version: int = FORMAT_VERSION
    workdirs: dict[str, Results]
    differences: dict[str, list[Difference]] = {}
