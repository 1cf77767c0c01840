"""Everything that decides a trial. Experiment files and `--set` use these keys."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from pvjax.data.augment import AugmentConfig
from pvjax.data.config import DataConfig
from pvjax.models.table import MODELS
from pvjax.schema import Section

Names = Annotated[tuple[str, ...], BeforeValidator(lambda v: (v,) if isinstance(v, str) else v)]

SCENE_DATA = {
    "detect": {"source": "synthetic_pairs", "max_side": 416},
    "segment": {"source": "synthetic_arrays", "max_side": 320},
}
"""The defaults of `data` for each task on whole scenes."""
OWN_KEYS = {
    "classify": (
        *("data.balance", "data.fill_to", "train.class_weights", "test.flips", "test.analyses"),
        *("model.pretrained", "distill.teacher", "data.segmenter"),
    ),
    "detect": (
        *("data.modality", "data.paint", "augment.window", "augment.paste", "augment.erase"),
        *("augment.squeeze", "test.confidence", "data.classes"),
    ),
    "segment": (
        *("data.modality", "data.classes", "augment.window", "augment.erase", "augment.squeeze"),
    ),
}
"""The keys that only some tasks read. Any other task refuses them, rather than ignore them."""


class ModelConfig(Section):
    name: str = Field("ctfnet_tiny", description="one of `pvjax models`")
    options: dict[str, Any] = Field({}, description="fields of the model's module")
    pretrained: Names = Field((), description="weight files to start from")
    start_from: str | None = Field(None, description="an earlier trial or exported model")
    freeze: Names = Field((), description="patterns of layers that do not train, as `stage[12]*`")


class TrainConfig(Section):
    epochs: int = Field(10, ge=1)
    batch_size: int = Field(32, ge=1, description="images in one update, over all devices")
    accumulate: int = Field(1, ge=1, description="take each batch in this many parts")
    optimizer: Literal["sgd", "adamw", "muon"] = "adamw"
    learning_rate: float = Field(2e-3, gt=0)
    schedule: Literal["constant", "cosine", "linear"] = "cosine"
    warmup: float = Field(0.1, ge=0, lt=1, description="the share of steps with a rising rate")
    momentum: float = Field(0.9, ge=0, lt=1, description="also Adam's β₁")
    weight_decay: float = Field(0.01, ge=0, description="on kernels alone")
    muon_channels: int = Field(16, ge=2, description="kernels with fewer take Adam, not Muon")
    clip_norm: float | None = Field(None, gt=0, description="the gradient's greatest norm")
    label_smoothing: float = Field(0, ge=0, lt=1)
    class_weights: float = Field(0, ge=0, le=1, description="weigh a class by count ** -this")
    ema: float = Field(0, ge=0, lt=1, description="the decay of averaged weights; 0 for none")
    dtype: Literal["float32", "bfloat16"] = Field("float32", description="of the activations")
    eval_every: int = Field(1, ge=1, description="epochs between validations")

    @model_validator(mode="after")
    def _parts_are_equal(self) -> "TrainConfig":
        if self.batch_size % self.accumulate:
            raise ValueError("train.batch_size must be a multiple of train.accumulate")
        return self


class TestConfig(Section):
    flips: Literal["none", "mirror", "all"] = Field("none", description="average over these flips")
    analyses: tuple[Literal["open_set", "robustness"], ...] = Field((), description="extra tables")
    confidence: float = Field(0.5, gt=0, lt=1, description="the least score of a reported box")


class DistillConfig(Section):
    teacher: str | None = Field(None, description="a trial, an ensemble or an exported model")
    temperature: float = Field(2, gt=0)
    weight: float = Field(0.7, gt=0, le=1, description="the teacher's share of the loss")


class RunConfig(Section):
    """How a trial uses the hardware. These may change between launches in one workdir."""

    checkpoint_seconds: float = Field(15, ge=0, description="the least time between checkpoints")
    shard_state: bool = Field(False, description="split parameters and optimizer over devices")
    remat: bool = Field(False, description="compute activations again instead of keeping them")
    stack: int | None = Field(None, ge=1, description="trials that train together under vmap")
    workers: int | None = Field(None, ge=1, description="trials side by side on a CPU")


class TrialConfig(Section):
    task: Literal["classify", "detect", "segment"] = Field(
        "classify", description="by default the model's"
    )
    seed: int = Field(0, ge=0, lt=2**31, description="the first of the seeds")
    model: ModelConfig = ModelConfig()
    data: DataConfig = DataConfig()
    augment: AugmentConfig = AugmentConfig()
    train: TrainConfig = TrainConfig()
    test: TestConfig = TestConfig()
    distill: DistillConfig = DistillConfig()
    run: RunConfig = RunConfig()

    @model_validator(mode="before")
    @classmethod
    def _task_follows_the_model(cls, values: Any) -> Any:
        model = values.get("model") if isinstance(values, dict) else None
        name = model.get("name") if isinstance(model, dict) else getattr(model, "name", None)
        if not isinstance(name, str) or name not in MODELS or MODELS[name].task == "classify":
            return values
        data = values.get("data", {})
        data = SCENE_DATA[MODELS[name].task] | data if isinstance(data, dict) else data
        return {"task": MODELS[name].task} | values | {"data": data}

    @model_validator(mode="after")
    def _keys_suit_the_task(self) -> "TrialConfig":
        name, blank = self.model.name, TrialConfig.model_construct()
        if name not in MODELS:
            return self
        if MODELS[name].task != self.task:
            raise ValueError(f'{name} has the task "{MODELS[name].task}": leave out `task`')
        for key in (key for keys in OWN_KEYS.values() for key in keys):
            if key not in OWN_KEYS[self.task] and attrgetter(key)(self) != attrgetter(key)(blank):
                raise ValueError(f'{key} has no use for {name} (task "{self.task}"): leave it out')
        if self.task != "classify" and self.data.split not in ("grouped", "random"):
            raise ValueError(f'{name} needs data.split = "grouped" or "random"')
        return self

    @property
    def earlier_models(self) -> list[str]:
        """The trained models that this trial reads. `@variant` is one of the same sweep."""
        return [model for model in (self.model.start_from, self.distill.teacher) if model]

    def with_models_at(self, paths: Mapping[str, str]) -> "TrialConfig":
        start, teacher = (
            paths.get(m or "", m) for m in (self.model.start_from, self.distill.teacher)
        )
        model = self.model.model_copy(update={"start_from": start})
        distill = self.distill.model_copy(update={"teacher": teacher})
        return self.model_copy(update={"model": model, "distill": distill})
