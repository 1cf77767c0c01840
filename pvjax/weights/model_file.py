"""Read and write the portable model file: safetensors, with a JSON description in its header.

A file holds one network or an ensemble of them, its members. Its tensors are named
`MEMBER/COLLECTION/PATH`, as in `0/params/head/kernel`, and the header's entry `pvjax` is a
`Description`. Reading a file never imports or runs code that it names.
"""

import base64
import functools
import hashlib
import json
import shlex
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

FORMAT_VERSION = 4
"""Version 2 adds the import paths of a user's classes, and `seen`. Version 3 adds the members'
fingerprints, a checksum, `turns_crops`, and the collection `known`, which tells foreign images.
Version 4 adds `fault_rule`, and the task "multilabel"."""
FILE_NAME = "model.safetensors"
BUNDLED = Path(__file__).with_name("bundled")

_NOT_WEIGHTS = ("pixels", "segmenter", "known", "knobs", "intermediates", "losses", "metrics")
"""Left out when shapes are compared, as only the file or only `module.init` has each of them."""
_CHANGED_CODE_REMEDY = "Go back to the code that it was trained with, or train it again."


class Member(BaseModel):
    """One network of a model file: all that is needed to run it, apart from its weights.

    Attributes:
        model: Its name, as in `model.name`.
        import_path: The `module:Class` of a user's model. It finds a class that has been imported
            but not registered under `model`.
        options: The values of all the module's fields.
        preprocessing: The size and kind of image that it takes.
        flips: The flips of an image that its predictions are averaged over.
        segmenter: A model that masks each image first. Its weights are the collection `segmenter`.
        fingerprint: The hashes of the code that it was trained with.
        seal: A hash that, while it matches, spares us tracing that code again. See `sealed`.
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
        """Return a copy whose `seal` hashes our source files, its options and its weights' shapes.

        While those stay the same, the weights are known to fit. A member that uses any code of the
        user's is returned as it is.
        """
        if self.model not in MODELS or (self.fingerprint and self.fingerprint.sources):
            return self
        seal = digest(_our_source_hash(), self.model, json.dumps(self.options), _shapes(variables))
        return self.model_copy(update={"seal": seal})

    def module(self, classes: int, variables: dict[str, Any]) -> nn.Module:
        """Build the network, and check that today's code still suits the stored weights.

        Args:
            classes: The number of classes.
            variables: The member's stored collections.

        Raises:
            InputError: The model's class is not known, or its code has changed since training.
        """
        module = build(self.known_name(), classes, self.options)
        if self.seal and self.seal == self.sealed(variables).seal:
            return module

        images = jax.ShapeDtypeStruct((1, *self.preprocessing.shape), np.float32)
        with ops.stock():
            shapes = jax.eval_shape(lambda x: module.init(jax.random.key(0), x), images)
        self._check_shapes(_shapes(variables), _shapes(shapes))

        if self.fingerprint:
            now = of_network(static_part(module), shapes, self.preprocessing.shape)
            change = self.fingerprint.changes(now)
            if change:
                raise InputError(
                    f"since {self.model} was trained, {change}. {_CHANGED_CODE_REMEDY} If it still "
                    f"computes the same, set {SAME_CODE}=1."
                )
        return module

    def known_name(self) -> str:
        """Return the name under which this process knows the model, or raise an `InputError`."""
        for name in (self.model, self.import_path):
            if name and is_known(name):
                return name
        raise InputError(
            f"the model {self.import_path or self.model} is not known here, and a model file never "
            "imports code. Import or register its class first (on the command line, give "
            "--import MODULE), or upgrade pvjax if it is one of ours."
        )

    def _check_shapes(self, stored: dict[str, tuple], wanted: dict[str, tuple]) -> None:
        """Raise an `InputError` for the first tensor whose stored shape is not the code's."""
        for path in sorted({*stored, *wanted}):
            in_file, in_code = stored.get(path, "absent"), wanted.get(path, "absent")
            if in_file != in_code:
                raise InputError(
                    f"the weights do not fit {self.model}: {path} is {in_file} in the model file, "
                    f"and {in_code} in the code. {_CHANGED_CODE_REMEDY}"
                )


class Calibration(BaseModel):
    """A classifier's calibration, fitted on its validation images.

    Attributes:
        temperature: Probabilities are softmax(logits / temperature).
        threshold: With `--other fitted`, an image whose top probability is lower is "other".
    """

    temperature: float = Field(gt=0, allow_inf_nan=False)
    threshold: float | None = Field(default=None, ge=0, le=1)


class FaultRule(BaseModel):
    """How a classifier tells faulty images from healthy ones, as `test.recall` has fitted it.

    Attributes:
        healthy: The classes that are no fault.
        recall: The fraction of faults that the threshold is meant to find.
        threshold: An image is faulty if its calibrated probability of a fault is at least this.
    """

    healthy: tuple[str, ...]
    recall: float = Field(gt=0, lt=1)
    threshold: float = Field(ge=0, le=1)


class Description(BaseModel):
    """All that a model file says about its weights.

    Attributes:
        format_version: The version that the file was written in.
        task: The task's name, such as "classify".
        task_path: The `module:Class` of a user's task.
        classes: The class names, in the order of the outputs.
        members: The network, or those of an ensemble.
        data: The training data's config, together with its `name` and `fingerprint`.
        calibration: A classifier's temperature and threshold.
        fault_rule: A classifier's threshold for faults, if it was trained with `test.recall`.
        confidence: The minimum score of a detector's boxes.
        max_boxes: The most boxes per image that a detector was tested with.
        max_boxes_is_fixed: Whether the user set that number. If not, it grows for denser images.
        turns_crops: Whether a crop that lies on its side is turned upright. It is false if
            training saw such crops, and stretched them.
        seen: The 32-byte perceptual hashes of all the images that the model was trained on, joined
            and in base64. They reveal a leak into another run's test split.
    """

    format_version: int = FORMAT_VERSION
    task: str
    task_path: str | None = None
    classes: tuple[str, ...]
    members: list[Member] = Field(min_length=1)
    data: dict[str, Any] = {}
    calibration: Calibration | None = None
    fault_rule: FaultRule | None = None
    confidence: float | None = Field(None, gt=0, lt=1)
    max_boxes: int = Field(100, ge=1)
    max_boxes_is_fixed: bool = False
    turns_crops: bool = True
    seen: str | None = Field(None, repr=False)

    def split_of(self, fingerprint: str) -> DataConfig | None:
        """Return the model's data config if it was trained on the data with this fingerprint.

        Opening that data with it gives the same training, validation and test splits again.
        """
        if self.data.get("fingerprint") != fingerprint:
            return None
        settings = {key: self.data[key] for key in self.data.keys() & DataConfig.model_fields}
        return parse(DataConfig, settings, "the model's description")


@dataclass(frozen=True)
class SavedModel:
    """The contents of a model file: one network, or an ensemble.

    Attributes:
        description: What the header says.
        variables: The Flax collections of each of `description.members`.
    """

    description: Description
    variables: list[dict[str, Any]]

    def modules(self) -> list[nn.Module]:
        """Build and check each member's network, as `Member.module` does."""
        classes = len(self.description.classes)
        members = zip(self.description.members, self.variables, strict=True)
        return [member.module(classes, variables) for member, variables in members]

    def with_description(self, **changes: Any) -> "SavedModel":
        """Return a copy in which these fields of the description are replaced."""
        return SavedModel(self.description.model_copy(update=changes), self.variables)

    def behind(self, segmenter: "SavedModel") -> "SavedModel":
        """Return this single network together with the segmenter that masked its images."""
        segmenter_description = segmenter.description.model_copy(update={"seen": None})
        member = self.description.members[0].model_copy(update={"segmenter": segmenter_description})
        variables = self.variables[0] | {"segmenter": segmenter.variables[0]}
        return SavedModel(self.description.model_copy(update={"members": [member]}), [variables])

    def save(self, path: Path | epath.Path) -> None:
        """Write the model file in today's format. It appears whole or not at all."""
        tensors = {}
        for index, variables in enumerate(self.variables):
            for name, leaf in flatten_dict(variables, sep="/").items():
                tensors[f"{index}/{name}"] = np.asarray(leaf, order="C")
        document = self.description.model_dump(mode="json")
        document |= {"format_version": FORMAT_VERSION, "crc32": _checksum(tensors)}
        write_atomic(path, safetensors.numpy.save(tensors, {"pvjax": json.dumps(document)}))


def read_model(model: str) -> SavedModel:
    """Read a model file of any release.

    Args:
        model: Anything that `locate` takes.

    Raises:
        InputError: There is no such model, or it is damaged, or a later release wrote it.
    """
    path = locate(model)
    raw = path.read_bytes()
    damaged = InputError(
        f"{path} is damaged, or is no pvjax model. Copy or export the model again. In a workdir, "
        "delete the file and launch the sweep again."
    )

    # A safetensors file begins with its header's length, in 8 bytes, and then that JSON header.
    try:
        tensors = safetensors.numpy.load(raw)
        header_length = int.from_bytes(raw[:8], "little")
        header = json.loads(raw[8 : 8 + header_length])
        document = json.loads(header["__metadata__"]["pvjax"])
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError):
        raise damaged from None
    check_version(document, FORMAT_VERSION, path)
    description = parse(Description, document, path)

    by_member = unflatten_dict(tensors, sep="/")
    member_keys = [str(index) for index in range(len(description.members))]
    if set(by_member) != set(member_keys):
        raise InputError(f"{path} lacks the weights that it describes. Export the model again.")
    if "crc32" in document and document["crc32"] != _checksum(tensors):
        raise damaged
    variables = [by_member[key] for key in member_keys]

    if path.parent == BUNDLED:  # These are released and tested together with their code.
        description.members = list(map(Member.sealed, description.members, variables))
    return SavedModel(description, variables)


def locate(model: str) -> Path | epath.Path:
    """Find a model's file.

    Args:
        model: A model file, a trial's folder, a workdir with exactly one finished trial, or the
            name of a bundled model, such as `thermal`.

    Raises:
        InputError: There is no model there, or there are several.
    """
    path = open_path(model).expanduser()
    for candidate in (path / FILE_NAME, path):
        if candidate.is_file():
            return candidate
    bundled = BUNDLED / f"{model}.safetensors"
    if model.isidentifier() and bundled.is_file():
        return bundled
    if not path.is_dir():
        names = ", ".join(sorted(file.stem for file in BUNDLED.glob("*.safetensors")))
        raise InputError(
            f"there is no model at {model}. Give a trial's folder, an exported model, or the name "
            f"of a bundled one ({names})."
        )

    files = sorted(path.glob(f"*/{FILE_NAME}"))
    if not files and (path / "result.json").exists():
        raise InputError(f"the trial {model} has no model. {_why_no_model(path)}")
    if not files:
        raise InputError(f"{model} holds no finished model. Run its training command to the end.")
    if len(files) > 1:
        raise InputError(f"{model} holds {len(files)} trials. Name one, as {files[0].parent}.")
    return files[0]


def _why_no_model(folder: epath.Path) -> str:
    """Say why a trial that has a result has no model file, and how to get one."""
    try:
        result = json.loads((folder / "result.json").read_bytes())
        status, keep = result["status"], result["settings"]["run"].get("keep")
    except (ValueError, LookupError, TypeError):
        return "Its result is damaged. Run its training command again."

    options = f"--only {shlex.quote(folder.name)} --set run.keep=all"
    if status == "diverged":
        return "It diverged. Train with a lower train.learning_rate, in another --workdir."
    if status == "failed":
        return "It failed: see traceback.txt there. Fix that, and run its training command again."
    if result.get("pruned"):
        return "A callback pruned it. To train it again, delete that folder and launch again."
    if status == "stopped":
        return f"--halving stopped it. To finish it, launch without --halving and with {options}"
    if any(folder.glob("checkpoints/[0-9]*")):
        return "Its checkpoint is there. Run its training command to the end, which writes it."
    if keep == "best":
        return (
            'run.keep = "best" deleted its weights, as another variant was better. To train it '
            f"again, delete that folder and launch with {options}"
        )
    return "Its weights were deleted. Delete that folder, and run its training command again."


def joined(models: Sequence[SavedModel]) -> SavedModel:
    """Make an ensemble of all the members of these models, which must have the same classes.

    It has the first model's description, and counts as trained on the images that any of them saw.
    """
    members, variables = [], []
    for model in models:
        members.extend(model.description.members)
        variables.extend(model.variables)

    # If one model does not say which images it saw, neither can the ensemble.
    records = dict.fromkeys(model.description.seen for model in models)
    seen = None
    if None not in records:
        hashes = b"".join(base64.b64decode(record or "") for record in records)
        seen = base64.b64encode(hashes).decode()
    turns_crops = all(model.description.turns_crops for model in models)
    ensemble = SavedModel(models[0].description, variables)
    return ensemble.with_description(members=members, turns_crops=turns_crops, seen=seen)


def check_same_input(model: Description, encoding: str | None, name: str, other: str) -> None:
    """Refuse to combine two models unless both take pictures, or both the same temperatures.

    Args:
        model: The first model.
        encoding: The second one's `data.temperatures`, which is None if it takes pictures.
        name: What the message calls the first.
        other: What it calls the second.
    """

    def describe(encoding: str | None) -> str:
        return f"{encoding} temperatures" if encoding else "pictures"

    first_encoding = model.members[0].preprocessing.temperatures
    if first_encoding != encoding:
        raise InputError(
            f"{name} takes {describe(first_encoding)}, and {other} {describe(encoding)}. Train "
            "both with one data.temperatures."
        )


@functools.cache
def _our_source_hash() -> str:
    """Hash the source files that define our networks."""
    package = Path(__file__).parents[1]
    files: list[Path] = []
    for folder in ("models", "layers", "ops"):
        files.extend(package.glob(f"{folder}/*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()


def _shapes(variables: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """Return the shape of each of a network's weights, by its path."""
    weights = {name: tree for name, tree in variables.items() if name not in _NOT_WEIGHTS}
    shapes = {}
    for path, leaf in jax.tree.leaves_with_path(weights):
        shapes[jax.tree_util.keystr(path, simple=True, separator="/")] = leaf.shape
    return shapes


def _checksum(tensors: dict[str, np.ndarray]) -> int:
    """Return the sum of the tensors' CRC-32s, which does not depend on their order."""
    total = 0
    for tensor in tensors.values():
        total += zlib.crc32(tensor.reshape(-1).view(np.uint8).data)
    return total % 2**32
