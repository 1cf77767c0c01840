"""Loads an experiment: a base config, named variants and axes, at one scale.

An experiment comes from a TOML file, from a dict with the same entries, or from the plan that a
workdir stores. Its settings are kept by dotted key, as in `{"train.epochs": 5}`, so that later
layers can replace them one by one.
"""

import ast
import math
import os
import re
import sys
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from etils import epath
from pydantic import Field, field_validator

from pvjax.config import plugins
from pvjax.config.schema import Section, flatten, parse
from pvjax.errors import InputError, unknown
from pvjax.report.results import Published
from pvjax.storage.files import check_version
from pvjax.storage.remote import open_path
from pvjax.sweep.toml_file import read_toml

FORMAT_VERSION = 1
SCALES = ("quick", "medium", "paper")
MAX_EXTENDS = 16
SAMPLER_VERSION = 2
"""The version of the rule that draws the points of `[space]`. See `sampling`."""

_IN_WHEEL = Path(__file__).parents[1] / "experiments"
SHIPPED = _IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).parents[2] / "experiments"
"""The folder of the experiments and recipes that come with pvjax."""

_SHIPPED_STEMS = """
    array_segmentation baselines cbam_ablation cbam_pretrained ctfnet ctfnet_ablation
    ctfnet_base ctfnet_dinov2_probe data_efficiency detect dinov2_b14_probe dinov2_s14_probe
    distillation efficientnet_cbam efficientnet_scaling encoder_depth fusion_branches
    fusion_cells fusion_kind fusion_landscape fusion_probe fusion_ratio fusion_ratio_sgd
    fusion_scratch hot_cells hot_cells_temperatures mfnet_ablation modality open_set pv_defects
    ratio_by_depth resnet18_probe resnet50_probe respnet respnet_ablation robustness
    sdnet_transfer segment synthetic_pairs thermal_best visible_best vit_b16_probe yolo_fusion
""".split()  # noqa: SIM905
"""The stems of our own files in `SHIPPED`. In a clone, the user may have put others there."""

Settings = dict[str, Any]
"""Values by dotted key."""

Values = Annotated[list[Any], Field(min_length=1)]
"""The values that one axis takes."""


class Range(Section):
    """A numeric axis of `[space]`.

    Attributes:
        min: The lowest value.
        max: The highest value, which is included.
        log: Whether to spread the samples evenly over the logarithm of the value.
    """

    min: float = Field(strict=True)
    max: float = Field(strict=True)
    log: bool = Field(False, strict=True)

    def at(self, fraction: float, integer: bool = False) -> float:
        """Return the value that lies at a fraction, in [0, 1), of the way through the range.

        With `integer`, the range is divided among the integers in it. Otherwise the value is
        rounded to about four significant digits, so that it reads well in a table.
        """
        low, high = self.min, self.max
        if integer:
            low, high = math.ceil(low), math.floor(high) + 1
        value = low * (high / low) ** fraction if self.log else low + (high - low) * fraction
        if integer:
            return math.floor(value)
        magnitude = min(value, high - low) if self.log else high - low
        decimals = 3 - math.floor(math.log10(magnitude))
        return min(max(round(value, decimals), low), high)


class Experiment(Section):
    """An experiment at one scale, with the files that it extends merged in.

    Attributes:
        name: The stem of its file.
        description: What it asks, for the report.
        seeds: How many times each variant is repeated.
        reference: The variant that the others are compared with.
        labels: What the report calls a variant, by its name.
        deployment_score: Whether the report weighs accuracy against cost.
        published: A paper's results, to show beside ours.
        settings: The base config, which all variants share.
        variants: Each named variant's changes to the base config.
        grid: Values by key. Every variant runs at every combination of them.
        space: Lists or ranges by key, from which points are sampled.
        samples: How many points to sample from `space`.
        rotate_folds: Whether each sampled point runs on one fold, and only the best few on all.
        exclude: Rules, each of values by key. A point that has all values of a rule is left out.
        tune: Values by key, of which each variant gets the best by validation.
        ensembles: The variants whose logits each ensemble averages.
        shipped: The settings and entries that none of the user's files has set.
        tuned: Once `tune` is expanded, the variant that each candidate belongs to.
        sampled: Once `space` is expanded, the number of each variant's point.
        rotation: The fold of each variant, where a stored plan has fixed it.
        sampler: The version of the sampling rule. A stored sweep keeps its own.
        workdir: If set, the experiment is the plan stored there, and the other fields are unused.
    """

    name: str
    description: str = ""
    seeds: int = Field(1, ge=1, le=10_000)
    reference: str | None = None
    labels: dict[str, str] = {}
    deployment_score: bool = False
    published: Published | None = None
    settings: Settings = {}
    variants: dict[str, dict[str, Any]] = {}
    grid: dict[str, Values] = {}
    space: dict[str, Range | Values] = {}
    samples: int | None = Field(None, ge=1)
    rotate_folds: bool = Field(False, strict=True)
    exclude: list[dict[str, Any]] = []
    tune: dict[str, Values] = {}
    ensembles: dict[str, Annotated[list[str], Field(min_length=1)]] = {}
    shipped: frozenset[str] = frozenset()
    tuned: dict[str, str] = {}
    sampled: dict[str, int] = {}
    rotation: dict[str, int] = {}
    sampler: int = SAMPLER_VERSION
    workdir: str | None = None

    @field_validator("space", mode="before")
    @classmethod
    def _flatten_space(cls, space: Any) -> Any:
        return _space_axes(space, "") if isinstance(space, dict) else space


_INTERNAL_FIELDS = (
    "name",
    "settings",
    "shipped",
    "tuned",
    "sampled",
    "rotation",
    "sampler",
    "workdir",
)
ENTRIES = tuple(field for field in Experiment.model_fields if field not in _INTERNAL_FIELDS)
"""The top-level keys of a file that describe the experiment. Any other is a trial's setting."""


def _space_axes(table: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Flatten `[space]` to lists and ranges by dotted key. A table of plain values is a range."""
    axes: dict[str, Any] = {}
    for name, axis in table.items():
        key = prefix + name
        if isinstance(axis, dict) and any(isinstance(item, dict | list) for item in axis.values()):
            axes |= _space_axes(axis, f"{key}.")
        elif isinstance(axis, dict) and axis.keys() & Range.model_fields.keys():
            axes[key] = _parse_range(axis, key)
        elif isinstance(axis, Range | list) and axis:
            axes[key] = axis
        else:
            raise ValueError(
                f"space.{key} = {axis!r} is not valid. Give a list of values, or a range such as "
                "{ min = 0.1, max = 1, log = true }."
            )
    return axes


def _parse_range(table: dict[str, Any], key: str) -> Range:
    """Parse one range of `[space]`, and check the order of its bounds."""
    axis = parse(Range, table, f"space.{key}")
    if axis.min >= axis.max or (axis.log and axis.min <= 0):
        bounds = "0 < min < max, as log = true" if axis.log else "min < max"
        raise ValueError(f"space.{key} runs from {axis.min} to {axis.max}. It needs {bounds}.")
    return axis


def layered(*layers: Settings) -> Settings:
    """Merge settings so that later layers win.

    A layer that sets a whole list, such as `ratios`, also replaces the elements that earlier
    layers set, such as `ratios.0`. One that sets `train.epochs` replaces an earlier `train.steps`.
    `model.pretrained` as a list and as a table replace each other.
    """
    merged: Settings = {}
    for layer in layers:
        if "train.epochs" in layer:
            merged.pop("train.steps", None)
        merged = {key: value for key, value in merged.items() if list_key(key) not in layer}
        if "model.pretrained" in layer:
            merged = {key: value for key, value in merged.items() if not is_submodule_source(key)}
        elif any(map(is_submodule_source, layer)):
            merged.pop("model.pretrained", None)
        merged |= layer
    return merged


def is_submodule_source(key: str) -> bool:
    """Tell whether a key is an entry of the table `model.pretrained`, as `model.pretrained.vit`."""
    return list_key(key).startswith("model.pretrained.")


def list_key(key: str) -> str:
    """Drop the indices from the key of a list's element: `ratios.0` gives `ratios`."""
    return re.split(r"\.\d+(?:\.|$)", key)[0]


def shipped_names() -> list[str]:
    """Return the names that `--exp` takes in place of a file."""
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_experiment(spec: str | os.PathLike[str] | Mapping[str, Any], scale: str) -> Experiment:
    """Load an experiment, merge in the files that it extends, and apply a scale.

    Args:
        spec: A shipped experiment's name, a TOML file, a workdir, or a dict of a file's entries.
        scale: One of `SCALES`.

    Raises:
        InputError: The experiment cannot be found, or one of its entries is not valid. The
            settings of its trials are only checked when it is planned.
    """
    if scale not in SCALES:
        raise unknown("scale", scale, SCALES)

    if isinstance(spec, Mapping):
        document = _as_toml_value(spec)
        path = epath.Path(f"{document.pop('name', 'experiment')}.toml")
    elif workdir := _as_workdir(os.fspath(spec)):
        return Experiment(name=workdir, workdir=workdir)
    else:
        path = _find_file(os.fspath(spec), epath.Path())
        document = read_toml(path)

    fields = _merge_layers(document, path, scale, depth=0)
    defined_scales = fields.pop("scales")
    if scale == "medium" and defined_scales and scale not in defined_scales:
        choices = " or ".join(defined_scales)
        raise InputError(f"{path.stem} has no medium scale. Give --scale {choices}.")
    return parse(Experiment, fields | {"name": path.stem}, path)


def _as_workdir(spec: str) -> str | None:
    """Return the workdir that `spec` names, by its folder or its `sweep.json`, if it names one."""
    path = open_path(spec).expanduser()
    if path.name == "sweep.json":
        return str(path.parent)
    if spec in shipped_names() or spec.lower().endswith(".toml"):
        return None
    return spec if (path / "sweep.json").exists() else None


def _find_file(spec: str, base_folder: epath.Path) -> epath.Path:
    """Find an experiment's file by its shipped name, or by a path from `base_folder`."""
    path = open_path(spec).expanduser()
    if not path.is_absolute() and "://" not in spec:
        path = base_folder / path
    if spec.lower().endswith(".toml"):
        if not path.is_file():
            raise InputError(f"there is no file {path}. Check the path, or see --list for names.")
        return path
    for candidate in (epath.Path(SHIPPED / f"{spec}.toml"), path):
        if candidate.is_file():
            return candidate
    raise unknown("experiment", spec, shipped_names())


def _merge_layers(
    document: dict[str, Any], path: epath.Path, scale: str, depth: int
) -> dict[str, Any]:
    """Merge a file into the fields of an `Experiment`, and list the `scales` that it defines."""
    if depth > MAX_EXTENDS:
        raise InputError(f"{path} extends itself. Remove one `extends`.")
    check_version(document, FORMAT_VERSION, path)
    document.pop("format_version", None)

    # The lowest layer is the file that this one extends.
    fields: dict[str, Any] = {"settings": {}, "scales": [], "shipped": set()}
    if extends := document.pop("extends", None):
        parent = _find_file(str(extends).replace("\\", "/"), path.parent)
        fields = _merge_layers(read_toml(parent), parent, scale, depth + 1)

    document = _with_nested_entries(document, path)
    scale_tables = {name: document.pop(name) for name in SCALES if name in document}
    fields["scales"] = [name for name in SCALES if name in scale_tables or name in fields["scales"]]
    is_shipped = Path(str(path)).is_relative_to(SHIPPED) and path.stem in _SHIPPED_STEMS

    # Above it come this file's top level, and then its table for the scale.
    for layer in (document, scale_tables.get(scale, {})):
        if not isinstance(layer, dict):
            raise InputError(f"{path}: `{scale}` must be a table. Write [{scale}].")
        layer = _with_nested_entries(layer, path)
        entries = {key: layer.pop(key) for key in ENTRIES if key in layer}
        for key in ("grid", "tune"):
            if isinstance(entries.get(key), dict):
                entries[key] = flatten(entries[key])
        settings = flatten(layer)

        # Entries are replaced whole, and settings one by one.
        fields |= entries
        fields["settings"] = layered(fields["settings"], settings)
        if is_shipped:
            fields["shipped"] |= {*ENTRIES, *settings}
        else:
            fields["shipped"] -= {*entries, *settings}
    return fields


def _with_nested_entries(layer: dict[str, Any], path: epath.Path) -> dict[str, Any]:
    """Turn a dict's dotted keys for entries and scales, such as `grid.seed`, into tables."""
    nested = dict(layer)
    for key in layer:
        entry, _, rest_of_key = key.partition(".")
        if not rest_of_key or entry not in (*ENTRIES, *SCALES):
            continue
        # The name of a label or an ensemble may have dots of its own.
        names = [rest_of_key] if entry in ("labels", "ensembles") else rest_of_key.split(".")
        table = nested
        for name in (entry, *names[:-1]):
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise InputError(f"{path}: in {key}, {name} is set both as a value and as a table.")
        table[names[-1]] = nested.pop(key)
    return nested


def plain_settings(tree: Mapping[str, Any]) -> Settings:
    """Convert settings from Python to those that a TOML file would give, by dotted key.

    Tuples and arrays become lists, paths become text, and a class or function becomes its
    `module:name`.

    Raises:
        InputError: A class or function has no name by which a trial could find it.
    """
    return flatten(_as_toml_value(tree))


def _as_toml_value(value: Any, key: str = "") -> Any:
    """Convert the value at this dotted key, and all that it holds. See `plain_settings`."""
    if isinstance(value, Mapping):
        return {name: _as_toml_value(item, f"{key}.{name}") for name, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_as_toml_value(item, key) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if key.endswith((*plugins.KEYS, "run.callbacks")) and hasattr(value, "__qualname__"):
        return _name_of_code(value, key.removeprefix("."))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _name_of_code(code: Any, key: str) -> str:
    """Return a `module:name` that leads back to this very class or function.

    Its own name may not: `functools.wraps` copies the name of another function, and a notebook
    may have defined that name again.
    """
    path = plugins.path_of(code)
    found = plugins.imported(path)
    if found is code or (isinstance(found, staticmethod) and found.__func__ is code):
        return path

    # A wrapper that was assigned to a variable can go by the variable's name.
    for module_name in (code.__module__, "__main__"):
        variables = getattr(sys.modules.get(module_name), "__dict__", {})
        for name, value in variables.items():
            if value is code:
                return f"{module_name}:{name}"

    problem = "leads to nothing" if found is None else "leads to another object"
    raise InputError(
        f"{key}: a trial stores the name of its code, and {path} {problem}. Assign the class or "
        "function to a variable of its own, at the top level of your script."
    )


def parse_assignments(assignments: Iterable[str]) -> Settings:
    """Parse the `KEY=VALUE` words of `--set`.

    A value is read as TOML, or else as a Python literal, or else as plain text. The words `none`
    and `null` give None.

    Raises:
        InputError: A word has no key or no equals sign.
    """
    settings = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment} is not valid. Write KEY=VALUE: train.epochs=5.")
        settings[key.strip()] = _parse_value(text.strip())
    return flatten(settings)


def _parse_value(text: str) -> Any:
    """Read one value of `--set`, where text needs no quotes, not even in a list."""
    if text.lower() in ("none", "null"):
        return None
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        pass
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        pass
    if text.startswith("[") and text.endswith("]"):
        return [_parse_value(item.strip()) for item in text[1:-1].split(",")]
    return text
