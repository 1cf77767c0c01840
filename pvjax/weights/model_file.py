"""The portable model file: safetensors, with a JSON description in its header."""

import base64
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import flax.linen as nn
import numpy as np
import safetensors
import safetensors.numpy
from etils import epath
from flax.traverse_util import flatten_dict, unflatten_dict
from pydantic import BaseModel, Field

from pvjax.config.schema import parse
from pvjax.data.config import DataConfig
from pvjax.data.images import Preprocessing
from pvjax.errors import InputError
from pvjax.models.build import build
from pvjax.models.table import is_known
from pvjax.storage.files import check_version, write_atomic
from pvjax.storage.remote import open_path

FORMAT_VERSION = 2
FILE_NAME = "model.safetensors"
BUNDLED = Path(__file__).with_name("bundled")


class Member(BaseModel):
    """One network, with all that it needs around its weights.

    A `segmenter` masks its images. The weights of that are the collection `segmenter`.
    `import_path` finds a user's class that is imported, though not registered as `model`.
    """

    model: str
    import_path: str | None = None
    options: dict[str, Any]
    preprocessing: Preprocessing
    flips: Literal["none", "mirror", "all"] = "none"
    segmenter: "Description | None" = None

    def known_name(self) -> str:
        for name in (self.model, self.import_path):
            if name and is_known(name):
                return name
        raise InputError(
            f"the model {self.import_path or self.model} is not known here, and a model file never "
            "imports code. Import or register its class first (on the command line, give "
            "--import MODULE), or upgrade pvjax if it is one of ours."
        )


class Calibration(BaseModel):
    """Probabilities are softmax(logits / temperature). A top one under `threshold` is "other"."""

    temperature: float = Field(gt=0, allow_inf_nan=False)
    threshold: float | None = Field(default=None, ge=0, le=1)


class Description(BaseModel):
    """`data` is the training data's config, with its `name` and `fingerprint`.

    Version 2 adds the paths of a user's classes, and `seen`: the 32-byte perceptual hashes of all
    the images that the model has learnt, in base64.
    """

    format_version: int = FORMAT_VERSION
    task: str
    task_path: str | None = None
    classes: tuple[str, ...]
    members: list[Member] = Field(min_length=1)
    data: dict[str, Any] = {}
    calibration: Calibration | None = None
    confidence: float | None = Field(None, gt=0, lt=1, description="a box's least score")
    seen: str | None = Field(None, repr=False)

    def split_of(self, fingerprint: str) -> DataConfig | None:
        """How the data with this fingerprint was split, if the model was trained on it."""
        if self.data.get("fingerprint") != fingerprint:
            return None
        settings = {key: self.data[key] for key in self.data.keys() & DataConfig.model_fields}
        return parse(DataConfig, settings, "the model's description")


@dataclass(frozen=True)
class SavedModel:
    """One network or an ensemble: `variables` holds the collections of each member."""

    description: Description
    variables: list[dict[str, Any]]

    def modules(self) -> list[nn.Module]:
        classes = len(self.description.classes)
        return [build(m.known_name(), classes, m.options) for m in self.description.members]

    def with_description(self, **changes: Any) -> "SavedModel":
        return SavedModel(self.description.model_copy(update=changes), self.variables)

    def behind(self, segmenter: "SavedModel") -> "SavedModel":
        """This one network, carrying the segmenter that masked its training images."""
        described = segmenter.description.model_copy(update={"seen": None})
        member = self.description.members[0].model_copy(update={"segmenter": described})
        variables = self.variables[0] | {"segmenter": segmenter.variables[0]}
        return SavedModel(self.description.model_copy(update={"members": [member]}), [variables])

    def save(self, path: Path | epath.Path) -> None:
        tensors = {
            f"{index}/{name}": np.asarray(leaf, order="C")
            for index, variables in enumerate(self.variables)
            for name, leaf in flatten_dict(variables, sep="/").items()
        }
        header = {"pvjax": self.description.model_dump_json()}
        write_atomic(path, safetensors.numpy.save(tensors, header))


def joined(models: Sequence[SavedModel]) -> SavedModel:
    """All their members under the first one's description, knowing all that any has learnt."""
    described = [model.description for model in models]
    ensemble = SavedModel(described[0], [v for model in models for v in model.variables])
    records = dict.fromkeys(description.seen for description in described)
    hashes = b"".join(base64.b64decode(record or "") for record in records)
    return ensemble.with_description(
        members=[member for description in described for member in description.members],
        seen=None if None in records else base64.b64encode(hashes).decode(),
    )


def check_same_input(model: Description, encoding: str | None, name: str, other: str) -> None:
    """Models that work together must all take pictures, or all take temperatures alike."""
    kinds = model.members[0].preprocessing.temperatures, encoding
    if kinds[0] != kinds[1]:
        first, second = (f"{kind} temperatures" if kind else "pictures" for kind in kinds)
        raise InputError(
            f"{name} takes {first}, and {other} {second}. Train both with one data.temperatures."
        )


def locate(model: str) -> Path | epath.Path:
    """The file behind a trial's folder, an exported model or the name of a bundled one."""
    path, bundled = open_path(model).expanduser(), BUNDLED / f"{model}.safetensors"
    for candidate in (path / FILE_NAME, path):
        if candidate.is_file():
            return candidate
    if model.isidentifier() and bundled.is_file():
        return bundled
    if not path.is_dir():
        names = ", ".join(sorted(file.stem for file in BUNDLED.glob("*.safetensors")))
        raise InputError(
            f"there is no model at {model}. Give a trial's folder, an exported model, or the name "
            f"of a bundled one ({names})."
        )
    trials = sorted(path.glob(f"*/{FILE_NAME}"))
    if len(trials) == 1:
        return trials[0]
    if trials:
        raise InputError(f"{model} holds {len(trials)} trials. Name one, as {trials[0].parent}.")
    raise InputError(f"{model} holds no finished model. Run its training command to the end.")


def read_model(model: str) -> SavedModel:
    path = locate(model)
    raw = path.read_bytes()
    try:
        tensors = safetensors.numpy.load(raw)
        header = json.loads(raw[8 : 8 + int.from_bytes(raw[:8], "little")])
        described = json.loads(header["__metadata__"]["pvjax"])
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError):
        raise InputError(
            f"{path} is damaged, or is no pvjax model. Copy or export the model again."
        ) from None
    check_version(described, FORMAT_VERSION, path)
    description = parse(Description, described, path)
    by_member = unflatten_dict(tensors, sep="/")
    if set(by_member) != set(map(str, range(len(description.members)))):
        raise InputError(f"{path} lacks the weights that it describes. Export the model again.")
    return SavedModel(description, [by_member[str(i)] for i in range(len(description.members))])
