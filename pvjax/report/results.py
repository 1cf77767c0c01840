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
    pairs: int
    change: Estimate | None = None
    p_value: float | None = None
    detectable: float | None = None
    verdict: str


class Statistics(BaseModel):
    """Test figures by variant and metric, with the folds pooled; and the lead metric's changes."""

    figures: dict[str, dict[str, Estimate]]
    differences: list[Difference] = []
    subset_differences: dict[str, list[Difference]] = {}
    """The same on each subset of the test images, by a key such as `map50@night`."""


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
    statistics: Statistics | None = None
    trials: list[TrialResult]
