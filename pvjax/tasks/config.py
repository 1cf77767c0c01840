"""Everything that decides a trial. Experiment files and `--set` use these keys."""

import math
from collections.abc import Mapping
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
Names = Annotated[tuple[str, ...], BeforeValidator(lambda v: (v,) if isinstance(v, str) else v)]


class ModelConfig(Section):
    name: str = Field("ctfnet_tiny", description="one of `pvjax models`, or module:Class")
    options: dict[str, Any] = Field({}, description="fields of the model's module")
    pretrained: Names = Field((), description="weight files to start from")
    start_from: str | None = Field(None, description="an earlier trial or exported model")
    freeze: Names = Field((), description="patterns of layers that do not train, as `stage[12]*`")


class TrainConfig(Section):
    epochs: int = Field(10, ge=1)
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
    clip_norm: float | None = Field(None, gt=0, description="the gradient's greatest norm")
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

    def epochs_until(self, fraction: float) -> int:
        """The first validation at or after this fraction of the epochs."""
        validations = math.ceil(round(fraction * self.epochs / self.eval_every, 6))
        return min(self.epochs, validations * self.eval_every)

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
        """The images in one pass through the network."""
        return self.batch_size // self.accumulate

    @property
    def activation_dtype(self) -> str:
        return ops.fastest_dtype() if self.dtype == "auto" else self.dtype


class RunConfig(Section):
    """How a trial uses the hardware. These may change between launches in one workdir."""

    checkpoint_seconds: float = Field(15, ge=0, description="the least time between checkpoints")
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
    views_gb: float = Field(8, gt=0, description="the most disk for one trial's cached views")


class TrialConfig(Section):
    """The keys of every task. A task's own config adds to them."""

    defaults: ClassVar[dict[str, Any]] = {}
    reads: ClassVar[tuple[str, ...]] = ("model.pretrained", "train.views")
    """Those that it takes of the keys that only some tasks read."""
    model_keys: ClassVar[tuple[str, ...]] = ("model.start_from",)
    """The keys that name a trained model."""

    task: str = Field("classify", description="by default the model's")
    seed: int = Field(0, ge=0, lt=2**31, description="the first of the seeds")
    model: ModelConfig = ModelConfig()
    data: DataConfig = DataConfig()
    augment: AugmentConfig = AugmentConfig()
    train: TrainConfig = TrainConfig()
    run: RunConfig = RunConfig()

    @property
    def earlier_models(self) -> dict[str, str]:
        """The trained models that this trial reads, by key. `@variant` is one of the same sweep."""
        return {key: model for key in self.model_keys if (model := attrgetter(key)(self))}

    def with_models_at(self, paths: Mapping[str, str]) -> Self:
        config = self
        for key, model in self.earlier_models.items():
            section, name = key.split(".")
            moved = getattr(config, section).model_copy(update={name: paths.get(model, model)})
            config = config.model_copy(update={section: moved})
        return config


class SceneConfig(TrialConfig):
    """Of a task on shapes that are drawn on whole scenes."""

    reads: ClassVar[tuple[str, ...]] = (
        *("data.modality", "data.classes", "augment.window", "augment.erase", "augment.squeeze"),
        "train.views",
    )

    @model_validator(mode="after")
    def _has_no_classes_to_stratify(self) -> Self:
        if self.data.split not in ("grouped", "random"):
            raise ValueError(f'{self.model.name} needs data.split = "grouped" or "random"')
        return self
