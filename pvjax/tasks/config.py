"""The settings of one trial, which experiment files and `--set` name by dotted keys.

`TrialConfig` holds the keys of every task, and each task's own `Config` extends it. The sections
`data` and `augment` are defined in `pvjax.data`. docs/keys.md lists all the keys.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from pvjax import ops
from pvjax.config import plugins
from pvjax.config.schema import Section
from pvjax.data.augment import AugmentConfig
from pvjax.data.config import DataConfig
from pvjax.errors import unknown

OPTIMIZERS = ("sgd", "adamw", "muon")
"""The built-in optimizers. Any other is a factory that is named as `module:function`."""

Names = Annotated[tuple[str, ...], BeforeValidator(lambda v: (v,) if isinstance(v, str) else v)]
"""A list of names, for which a single name is accepted too."""


def _as_sources(value: Any) -> tuple[str, ...] | dict[str, str]:
    """Check `model.pretrained`. A table loses the entries that `--set` has unset with `none`."""
    if isinstance(value, dict):
        table = {path: source for path, source in value.items() if source is not None}
        if all(isinstance(source, str) for source in table.values()):
            return table or ()
    else:
        sources = [value] if isinstance(value, str) else value
        if isinstance(sources, list | tuple) and all(isinstance(one, str) for one in sources):
            return tuple(sources)
    raise ValueError(
        f"model.pretrained = {value!r} is not valid. Give a source, a list of sources, or a source "
        'for each submodule, as in { vit = "hf:facebook/dinov2-small", "branch/cnn" = "FILE" }.'
    )


@dataclass(frozen=True)
class Pretrained:
    """One entry of `model.pretrained`.

    Attributes:
        source: The weights' name or path.
        into: The submodule that takes them, if the entry names one.
    """

    source: str
    into: str | None = None


class LoraConfig(Section):
    """The `model.lora` keys: which kernels are frozen and get a low-rank update that trains."""

    rank: int | None = Field(None, ge=0, description="of each update; 0 turns LoRA off")
    layers: Names = Field((), description="patterns of the layers whose kernels are adapted")
    alpha: float | None = Field(None, gt=0, description="updates are scaled by alpha / rank")

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.rank and not self.layers:
            raise ValueError(
                'model.lora.layers is missing. Name the layers to adapt, as "block*/attention/qkv".'
            )
        if self.rank is None and (self.layers or self.alpha):
            raise ValueError("model.lora.rank is missing. Give one, such as 8, or 0 for no LoRA.")
        return self


class ModelConfig(Section):
    """The `model` keys: which network to train, and from which weights."""

    name: str = Field("ctfnet_tiny", description="one of `pvjax models`, or module:Class")
    options: dict[str, Any] = Field({}, description="fields of the model's module")
    pretrained: Annotated[tuple[str, ...] | dict[str, str], BeforeValidator(_as_sources)] = Field(
        (), description="weight files to start from, as a list or by submodule"
    )
    start_from: str | None = Field(None, description="an earlier trial or exported model")
    freeze: Names = Field((), description="patterns of layers that do not train, as `stage[12]*`")
    lora: LoraConfig = LoraConfig()

    @property
    def pretrained_entries(self) -> tuple[Pretrained, ...]:
        """The entries of `pretrained`, whether it is a list or a table, in the order of loading."""
        if isinstance(self.pretrained, dict):
            return tuple(Pretrained(self.pretrained[p], into=p) for p in sorted(self.pretrained))
        return tuple(map(Pretrained, self.pretrained))


class TrainConfig(Section):
    """The `train` keys: the optimizer, the loss, the schedule, and which weights to keep."""

    epochs: int = Field(10, ge=1)
    steps: int | None = Field(None, ge=1, description="updates in all, whatever the data's size")
    batch_size: int = Field(32, ge=1, description="images in one update, over all devices")
    accumulate: int = Field(1, ge=1, description="take each batch in this many microbatches")
    optimizer: str = Field("adamw", description="sgd, adamw, muon, or a factory as optax:lion")
    optimizer_options: plugins.Options = Field((), description="keyword arguments of that factory")
    learning_rate: float = Field(2e-3, gt=0)
    schedule: Literal["constant", "cosine", "linear"] = "cosine"
    warmup: float = Field(0.1, ge=0, lt=1, description="the fraction of steps that warm up")
    layer_decay: float = Field(1, gt=0, le=1, description="a layer's learning rate over the next's")
    momentum: float = Field(0.9, ge=0, lt=1, description="also Adam's β₁")
    weight_decay: float = Field(0.01, ge=0, description="on kernels alone")
    muon_channels: int = Field(16, ge=2, description="kernels with fewer take Adam, not Muon")
    clip_norm: float | None = Field(None, gt=0, description="clip gradients to this norm")
    loss: str = Field("cross_entropy", description="or focal, or module:function")
    loss_options: plugins.Options = Field((), description="keyword arguments of the loss")
    label_smoothing: float = Field(0, ge=0, lt=1)
    ema: float = Field(0, ge=0, lt=1, description="the decay of averaged weights; 0 for none")
    dtype: Literal["float32", "bfloat16", "auto"] = Field(
        "float32", description="of the activations; auto is bfloat16 on accelerators"
    )
    eval_every: int = Field(1, ge=1, description="epochs between validations")
    monitor: str | None = Field(None, description="the validation metric that picks the weights")
    patience: int | None = Field(None, ge=1, description="validations without a gain, to stop")
    views: int = Field(0, ge=0, le=256, description="cache the frozen trunk for this many views")

    @property
    def fixed_steps_per_epoch(self) -> int | None:
        """The length of an epoch under `steps`, or None if an epoch is one pass over the data.

        The steps are divided into `epochs` parts. So a small training set is validated as often
        as a large one, and has no more chances of a lucky validation.
        """
        return math.ceil(self.steps / self.epochs) if self.steps else None

    @property
    def last_epoch(self) -> int:
        """The number of epochs that are trained. A few `steps` may not fill all the `epochs`."""
        if self.steps and self.fixed_steps_per_epoch:
            return math.ceil(self.steps / self.fixed_steps_per_epoch)
        return self.epochs

    def epochs_until(self, fraction: float) -> int:
        """Return the epoch of the first validation at or after this fraction of the epochs."""
        validations = math.ceil(round(fraction * self.last_epoch / self.eval_every, 6))
        return min(self.last_epoch, validations * self.eval_every)

    def warmup_steps(self, steps: int) -> int:
        """Return how many steps warm up, in a trial of this many."""
        return round(self.warmup * steps)

    @model_validator(mode="after")
    def _is_consistent(self) -> "TrainConfig":
        if self.batch_size % self.accumulate:
            raise ValueError("train.batch_size must be a multiple of train.accumulate")
        if ":" not in self.optimizer and self.optimizer not in OPTIMIZERS:
            raise unknown("train.optimizer", self.optimizer, [*OPTIMIZERS, "optax:lion"])
        if self.optimizer_options and self.optimizer in OPTIMIZERS:
            raise ValueError(
                f'train.optimizer_options are for a factory, such as "optax:{self.optimizer}"'
            )
        return self

    @property
    def microbatch_size(self) -> int:
        """The number of images in one pass through the network."""
        return self.batch_size // self.accumulate

    @property
    def activation_dtype(self) -> str:
        """`dtype`, with "auto" resolved for the platform that the code is traced for."""
        return ops.fastest_dtype() if self.dtype == "auto" else self.dtype


class TestConfig(Section):
    """The `test` keys of every task. A task's own subclass adds to them."""

    sources: plugins.Options = Field((), description="more labelled data to test on, by name")

    @model_validator(mode="after")
    def _sources_are_paths(self) -> Self:
        for name, value in self.sources:
            paths = value if isinstance(value, tuple) else (value,)
            are_paths = len(paths) in (1, 2) and all(isinstance(x, str) and x for x in paths)
            if not name.isidentifier() or not are_paths:
                raise ValueError(
                    f"test.sources.{name} is not valid. Give a word and the data, with its label "
                    'file if need be: test.sources.site_b = ["images/", "labels.csv"]'
                )
        return self

    def source_paths(self) -> dict[str, tuple[str, str | None]]:
        """Return each of the `sources` as its `data.source` and its `data.labels`."""
        paths = {}
        for name, value in self.sources:
            source, *labels = value if isinstance(value, tuple) else (value,)
            paths[name] = source, labels[0] if labels else None
        return paths


class RunConfig(Section):
    """The `run` keys: how a trial uses the hardware. They may change between launches."""

    checkpoint_seconds: float = Field(15, ge=0, description="minimum time between checkpoints")
    log_every: int = Field(10, ge=1, description="steps between rows of loss and gradient norm")
    callbacks: Names = Field((), description="module:function, called as (trial, step, metrics)")
    deterministic: bool = Field(False, description="bit-identical results on a GPU, but slower")
    keep: Literal["all", "best"] = Field("all", description="the trials that keep their weights")
    shard_state: bool = Field(False, description="split parameters and optimizer over devices")
    remat: bool = Field(False, description="compute activations again instead of keeping them")
    stack: int | None = Field(None, ge=1, description="trials in one compiled step")
    batching: Literal["auto", "vmap", "loop"] = Field(
        "auto", description="how the trials of a stack are computed"
    )
    devices_per_trial: int | None = Field(None, ge=1, description="devices that share each batch")
    steps_per_call: int | None = Field(None, ge=1, le=1000, description="from data on the device")
    workers: int | None = Field(None, ge=1, description="trials side by side on a CPU")
    views_gb: float = Field(8, gt=0, description="disk limit for one trial's cached views")


class TrialConfig(Section):
    """The keys that all tasks have. A task's own config is a subclass that adds to them.

    Attributes:
        defaults: The task's own defaults, by dotted key, where they differ from those here.
        reads: Some keys matter only to some tasks. These are the ones that this task reads.
            `parse_config` refuses any that only other tasks list.
        model_keys: The keys that name a trained model, such as a teacher.
    """

    defaults: ClassVar[dict[str, Any]] = {}
    reads: ClassVar[tuple[str, ...]] = ("model.pretrained", "train.views")
    model_keys: ClassVar[tuple[str, ...]] = ("model.start_from",)

    task: str = Field("classify", description="by default the model's")
    seed: int = Field(0, ge=0, lt=2**31, description="the first of the seeds")
    model: ModelConfig = ModelConfig()
    data: DataConfig = DataConfig()
    augment: AugmentConfig = AugmentConfig()
    train: TrainConfig = TrainConfig()
    test: TestConfig = TestConfig()
    run: RunConfig = RunConfig()

    @model_validator(mode="after")
    def _columns_have_distinct_names(self) -> Self:
        if shared := dict(self.test.sources).keys() & dict(self.data.subsets).keys():
            raise ValueError(f"test.sources and data.subsets both have {min(shared)}. Rename one.")
        return self

    @property
    def earlier_models(self) -> dict[str, str]:
        """The trained models that this trial reads, by key. `@variant` is one of the same sweep."""
        models = {key: attrgetter(key)(self) for key in self.model_keys}
        return {key: model for key, model in models.items() if model}

    def with_models_at(self, paths: Mapping[str, str]) -> Self:
        """Return a copy in which each of the `earlier_models` is replaced by its path, if given."""
        config = self
        for key, model in self.earlier_models.items():
            section, name = key.split(".")
            moved = getattr(config, section).model_copy(update={name: paths.get(model, model)})
            config = config.model_copy(update={section: moved})
        return config


class SceneConfig(TrialConfig):
    """The config of a task whose labels are shapes on whole scenes, such as boxes or masks."""

    reads: ClassVar[tuple[str, ...]] = (
        *("data.modality", "data.classes", "augment.window", "augment.erase", "augment.squeeze"),
        *("model.pretrained", "train.views"),
    )

    @model_validator(mode="after")
    def _has_no_classes_to_stratify(self) -> Self:
        if self.data.split not in ("grouped", "random"):
            raise ValueError(f'{self.model.name} needs data.split = "grouped" or "random"')
        return self
