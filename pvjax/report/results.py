"""The content of a workdir's `results.json`. Every report is made from this alone."""

from typing import Any, Literal

from pydantic import BaseModel

from pvjax.tasks.scores import Table

FORMAT_VERSION = 1


class TrialResult(BaseModel):
    """One variant, trained with one seed on one fold; or an ensemble of such trials."""

    name: str
    variant: str | None = None
    """In a tuned sweep, the name without the tuned settings."""
    seed: int
    fold: int | None = None
    status: Literal["done", "diverged", "failed", "stopped", "pending"]
    dir: str
    model: str
    params: int
    gmacs: float
    metrics: dict[str, float] = {}
    validation: dict[str, float] = {}
    losses: list[str] = []
    """The metrics that are plain numbers and better when lower. All others are fractions."""
    per_class: Table = {}
    confusion: list[list[int]] = []
    curves: dict[str, list[float]] = {}
    history: list[dict[str, float]] = []
    log: list[dict[str, float]] = []
    """The loss, gradient norm and learning rate of some single steps."""
    best_epoch: int | None = None
    images_per_second: float | None = None
    frames_per_second: float | None = None
    train_seconds: float | None = None
    members: list[str] = []
    analyses: dict[str, Table] = {}
    settings: dict[str, Any] = {}
    data: "DataSummary | None" = None
    environment: dict[str, str] = {}
    error: str | None = None

    @property
    def variant_name(self) -> str:
        """The variant that this trial belongs to, which `[tune]` sets apart from its `name`."""
        return self.variant or self.name


class DataSummary(BaseModel):
    """The images that a trial saw, and how they were split."""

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


class Published(BaseModel):
    """A paper's figures by variant, as fractions, and the conditions that they hold for."""

    source: str
    dataset: str
    metrics: Table


class Estimate(BaseModel):
    """A figure and its 95% interval, which covers the choice of test images if `resampled`."""

    value: float
    interval: tuple[float, float] | None = None
    resampled: bool = False


class Difference(BaseModel):
    """A variant minus the reference. The p-value allows for the other comparisons."""

    name: str
    reference: str = ""
    pairs: int
    change: Estimate | None = None
    p_value: float | None = None
    detectable: float | None = None
    verdict: str


class Share(BaseModel):
    """The fraction of the lead metric's variance that a setting explains, with its 95% interval."""

    key: str
    share: float
    low: float
    high: float


class Effect(BaseModel):
    """The lead metric along one setting, averaged over the others, with a 95% band."""

    values: list[Any]
    mean: list[float]
    low: list[float]
    high: list[float]


class Surrogate(BaseModel):
    """The fit behind the shares. `r2` is cross-validated over `points`, which names variants."""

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


class Statistics(BaseModel):
    """Test metrics by variant, with the folds pooled; and what moves the lead metric."""

    figures: dict[str, dict[str, Estimate]]
    differences: list[Difference] = []
    subset_differences: dict[str, list[Difference]] = {}
    """The same on each subset of the test images, by a key such as `map50@night`."""
    factors: list[Share] = []
    interactions: list[Share] = []
    surrogate: Surrogate | None = None
    selections: list[Selection] = []


class Commit(BaseModel):
    hash: str
    dirty: bool


class Provenance(BaseModel):
    """One launch. `pvjax` is known in a clone, and `code` holds the user's repositories by name."""

    date: str
    command: str
    version: str
    pvjax: Commit | None = None
    code: dict[str, Commit] = {}


class Results(BaseModel):
    format_version: int = FORMAT_VERSION
    experiment: str
    dataset: str
    description: str = ""
    scale: Literal["quick", "medium", "paper"] = "quick"
    reference: str | None = None
    labels: dict[str, str] = {}
    """What tables and plots call a variant, by its name."""
    axes: list[str] = []
    """The keys of the grid and of the sampled space."""
    tune: list[str] = []
    """The keys of which each variant gets its best values, by validation."""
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
    """Several workdirs, and the differences of each one's variants from those of the first."""

    format_version: int = FORMAT_VERSION
    workdirs: dict[str, Results]
    differences: dict[str, list[Difference]] = {}
