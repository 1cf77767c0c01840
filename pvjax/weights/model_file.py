"""The portable model file: safetensors, with a JSON description in its header."""

import base64
import functools
import hashlib
import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import flax.linen as nn
import jax
import numpy as np
import safetensors
import safetensors.numpy
from etils import epath
from flax.traverse_util import flatten_dict, unflatten_dict
from pydantic import BaseModel, Field

from pvjax import ops
from pvjax.config.schema import parse
from pvjax.data.config import DataConfig
from pvjax.data.images import Preprocessing
from pvjax.errors import InputError
from pvjax.models.build import build, static_part
from pvjax.models.table import MODELS, is_known
from pvjax.storage.files import check_version, write_atomic
from pvjax.storage.remote import open_path
from pvjax.weights.fingerprint import SAME_CODE, Fingerprint, digest, of_network

FORMAT_VERSION = 3
FILE_NAME = "model.safetensors"
BUNDLED = Path(__file__).with_name("bundled")


class Member(BaseModel):
    """One network, with all that it needs around its weights.

    A `segmenter` masks its images. The weights of that are the collection `segmenter`.
    `import_path` finds a user's class that is imported, though not registered as `model`.
    `fingerprint` is that of the code that was trained, and `seal` spares checking it: see `sealed`.
    """

    model: str
    import_path: str | None = None
    options: dict[str, Any]
    preprocessing: Preprocessing
    flips: Literal["none", "mirror", "all"] = "none"
    segmenter: "Description | None" = None
    fingerprint: Fingerprint | None = None
    seal: str | None = None

    def sealed(self, variables: dict[str, Any]) -> "Member":
        """For one of our own models, a digest of its source files, its options and its shapes.

        While that is the same, the weights fit and nothing needs tracing.
        """
        if self.model not in MODELS or (self.fingerprint and self.fingerprint.sources):
            return self
        seal = digest(_our_source(), self.model, json.dumps(self.options), _shapes(variables))
        return self.model_copy(update={"seal": seal})

    def module(self, classes: int, variables: dict[str, Any]) -> nn.Module:
        """The network, unless today's code would take these weights for something else."""
        module = build(self.known_name(), classes, self.options)
        if self.seal and self.seal == self.sealed(variables).seal:
            return module
        images = jax.ShapeDtypeStruct((1, *self.preprocessing.shape), np.float32)
        with ops.stock():
            shapes = jax.eval_shape(lambda x: module.init(jax.random.key(0), x), images)
        stored, wanted = _shapes(variables), _shapes(shapes)
        remedy = "Go back to the code that it was trained with, or train it again."
        for path in sorted({*stored, *wanted}):
            if (there := stored.get(path, "absent")) != (here := wanted.get(path, "absent")):
                raise InputError(
                    f"the weights do not fit {self.model}: {path} is {there} in the model file, "
                    f"and {here} in the code. {remedy}"
                )
        if self.fingerprint:
            now = of_network(static_part(module), shapes, self.preprocessing.shape)
            if change := self.fingerprint.changes(now):
                raise InputError(
                    f"since {self.model} was trained, {change}. {remedy} If it still computes the "
                    f"same, set {SAME_CODE}=1."
                )
        return module

    def known_name(self) -> str:
        for name in (self.model, self.import_path):
            if name and is_known(name):
                return name
        raise InputError(
            f"the model {self.import_path or self.model} is not known here, and a model file never "
            "imports code. Import or register its class first (on the command line, give "
            "--import MODULE), or upgrade pvjax if it is one of ours."
        )


@functools.cache
def _our_source() -> str:
    root = Path(__file__).parents[1]
    files = sorted(
        file for name in ("models", "layers", "ops") for file in root.glob(f"{name}/*.py")
    )
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _shapes(variables: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    added = ("pixels", "segmenter", "known", "knobs")
    own = {k: tree for k, tree in variables.items() if k not in added}
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): leaf.shape
        for path, leaf in jax.tree.leaves_with_path(own)
        if path[0].key != "intermediates"
    }


class Calibration(BaseModel):
    """Probabilities are softmax(logits / temperature). A top one under `threshold` is "other"."""

    temperature: float = Field(gt=0, allow_inf_nan=False)
    threshold: float | None = Field(default=None, ge=0, le=1)


class Description(BaseModel):
    """`data` is the training data's config, with its `name` and `fingerprint`.

    Version 2 adds the paths of a user's classes, and `seen`: the 32-byte perceptual hashes of all
    the images that the model has learnt, in base64. Version 3 adds the members' fingerprints,
    a checksum, `turns_crops` (false if training saw crops on their side, and stretched them), and
    the collection `known`, which tells foreign images.
    """

    format_version: int = FORMAT_VERSION
    task: str
    task_path: str | None = None
    classes: tuple[str, ...]
    members: list[Member] = Field(min_length=1)
    data: dict[str, Any] = {}
    calibration: Calibration | None = None
    confidence: float | None = Field(None, gt=0, lt=1, description="a box's least score")
    max_boxes: int = Field(100, ge=1)
    max_boxes_is_fixed: bool = False
    turns_crops: bool = True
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
        members = zip(self.description.members, self.variables, strict=True)
        return [member.module(len(self.description.classes), x) for member, x in members]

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
        described = self.description.model_dump(mode="json") | {"format_version": FORMAT_VERSION}
        header = {"pvjax": json.dumps(described | {"crc32": _checksum(tensors)})}
        write_atomic(path, safetensors.numpy.save(tensors, header))


def _checksum(tensors: dict[str, np.ndarray]) -> int:
    return (
        sum(zlib.crc32(tensor.reshape(-1).view(np.uint8).data) for tensor in tensors.values())
        % 2**32
    )


def joined(models: Sequence[SavedModel]) -> SavedModel:
    """All their members under the first one's description, knowing all that any has learnt."""
    described = [model.description for model in models]
    ensemble = SavedModel(described[0], [v for model in models for v in model.variables])
    records = dict.fromkeys(description.seen for description in described)
    hashes = b"".join(base64.b64decode(record or "") for record in records)
    return ensemble.with_description(
        members=[member for description in described for member in description.members],
        turns_crops=all(description.turns_crops for description in described),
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
    damaged = InputError(
        f"{path} is damaged, or is no pvjax model. Copy or export the model again. In a workdir, "
        "delete the file and launch the sweep again."
    )
    try:
        tensors = safetensors.numpy.load(raw)
        header = json.loads(raw[8 : 8 + int.from_bytes(raw[:8], "little")])
        described = json.loads(header["__metadata__"]["pvjax"])
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError):
        raise damaged from None
    check_version(described, FORMAT_VERSION, path)
    description = parse(Description, described, path)
    by_member = unflatten_dict(tensors, sep="/")
    if set(by_member) != set(map(str, range(len(description.members)))):
        raise InputError(f"{path} lacks the weights that it describes. Export the model again.")
    if "crc32" in described and described["crc32"] != _checksum(tensors):
        raise damaged
    variables = [by_member[str(i)] for i in range(len(description.members))]
    if path.parent == BUNDLED:  # They are released, and tested, together with their code.
        description.members = list(map(Member.sealed, description.members, variables))
    return SavedModel(description, variables)
