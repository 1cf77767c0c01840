"""Experiment files: TOML with a base config, named variants, axes and scales."""

import ast
import math
import os
import re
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
from pvjax.storage.files import check_version, decode_text
from pvjax.storage.remote import open_path

FORMAT_VERSION = 1
SCALES = ("quick", "medium", "paper")
MAX_BYTES = 1 << 20
MAX_DEPTH = 32
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MAX_DEPTH}}}""")

_IN_WHEEL = Path(__file__).parents[1] / "experiments"
SHIPPED = _IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).parents[2] / "experiments"
_OURS = """
    array_segmentation baselines cbam_ablation ctfnet ctfnet_ablation ctfnet_base detect
    distillation efficientnet_cbam efficientnet_scaling encoder_depth fusion_kind fusion_landscape
    fusion_ratio fusion_ratio_sgd hot_cells hot_cells_temperatures mfnet_ablation modality open_set
    pv_defects ratio_by_depth respnet respnet_ablation robustness sdnet_transfer segment
    synthetic_pairs thermal_best visible_best yolo_fusion
""".split()  # noqa: SIM905
"""The experiments and recipes there that an upgrade may change. A clone also holds its user's."""

Settings = dict[str, Any]
"""Values by dotted key."""


Values = Annotated[list[Any], Field(min_length=1)]


class Range(Section):
    """An axis of `[space]`, with both ends included."""

    min: float = Field(strict=True)
    max: float = Field(strict=True)
    log: bool = Field(False, strict=True)

    def at(self, fraction: float, whole: bool = False) -> float:
        """The value at this fraction of the range, to four significant digits of its width."""
        low, high = (
            (math.ceil(self.min), math.floor(self.max) + 1) if whole else (self.min, self.max)
        )
        value = low * (high / low) ** fraction if self.log else low + (high - low) * fraction
        if whole:
            return math.floor(value)
        digits = 3 - math.floor(math.log10(min(value, high - low) if self.log else high - low))
        return min(max(round(value, digits), low), high)


class Experiment(Section):
    """An experiment at one scale.

    `shipped` names the settings and entries that no file of the user's has set. `tuned` gives
    the variant that each candidate of an expanded `tune` belongs to. With a `workdir`, the
    experiment is the plan that is stored there.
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
    tune: dict[str, Values] = {}
    ensembles: dict[str, Annotated[list[str], Field(min_length=1)]] = {}
    shipped: frozenset[str] = frozenset()
    tuned: dict[str, str] = {}
    workdir: str | None = None

    @field_validator("space", mode="before")
    @classmethod
    def _has_valid_axes(cls, space: Any) -> Any:
        return _axes(space, "") if isinstance(space, dict) else space


def _axes(table: dict[str, Any], prefix: str) -> dict[str, Any]:
    """The lists and ranges of `[space]` by dotted key. A table of plain values is a range."""
    axes: dict[str, Any] = {}
    for name, axis in table.items():
        key = prefix + name
        tables = isinstance(axis, dict) and any(isinstance(x, dict | list) for x in axis.values())
        if tables:
            axes |= _axes(axis, f"{key}.")
            continue
        if isinstance(axis, dict) and axis.keys() & Range.model_fields.keys():
            axis = parse(Range, axis, f"space.{key}")
            if axis.min >= axis.max or (axis.log and axis.min <= 0):
                bounds = "0 < min < max, as log = true" if axis.log else "min < max"
                raise ValueError(
                    f"space.{key} runs from {axis.min} to {axis.max}. It needs {bounds}."
                )
        if not isinstance(axis, Range | list) or not axis:
            raise ValueError(
                f"space.{key} = {axis!r} is not valid. Give a list of values, or a range such as "
                "{ min = 0.1, max = 1, log = true }."
            )
        axes[key] = axis
    return axes


_INTERNAL = ("name", "settings", "shipped", "tuned", "workdir")
OWN_KEYS = tuple(key for key in Experiment.model_fields if key not in _INTERNAL)


def layered(*layers: Settings) -> Settings:
    """Later settings win, and a whole list replaces the elements that were set before it."""
    merged: Settings = {}
    for layer in layers:
        lists = (re.split(r"\.\d+(?:\.|$)", key)[0] for key in merged)
        merged = {
            k: merged[k] for k, whole in zip(merged, lists, strict=True) if whole not in layer
        }
        merged |= layer
    return merged


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_experiment(spec: str | os.PathLike[str] | Mapping[str, Any], scale: str) -> Experiment:
    """`spec` is a shipped experiment's name, a file, a workdir, or a file's entries."""
    if scale not in SCALES:
        raise unknown("scale", scale, SCALES)
    if isinstance(spec, Mapping):
        document = _plain(spec)
        name = document.pop("name", "experiment")
        path = epath.Path(f"{name}.toml")
    elif workdir := _workdir(os.fspath(spec)):
        return Experiment(name=workdir, workdir=workdir)
    else:
        path = _find(os.fspath(spec), epath.Path())
        document = _toml(path)
    merged = _merged(document, path, scale, depth=0)
    scales = merged.pop("scales")
    if scales and scale == "medium" and scale not in scales:
        raise InputError(f"{path.stem} has no medium scale. Give --scale {' or '.join(scales)}.")
    return parse(Experiment, merged | {"name": path.stem}, path)


def plain_settings(tree: Mapping[str, Any]) -> Settings:
    """Python's values by dotted key, as TOML would give them."""
    return flatten(_plain(tree))


def _plain(value: Any, key: str = "") -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(item, f"{key}.{name}") for name, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_plain(item, key) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if key.endswith((*plugins.KEYS, "run.callbacks")) and hasattr(value, "__qualname__"):
        return plugins.path_of(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def parse_assignments(assignments: Iterable[str]) -> Settings:
    """KEY=VALUE, where a value is read as TOML, else as Python, else as plain text."""
    settings = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment} is not valid. Write KEY=VALUE: train.epochs=5.")
        settings[key.strip()] = _value(text.strip())
    return flatten(settings)


def _value(text: str) -> Any:
    if text.lower() in ("none", "null"):
        return None
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        pass
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        listed = text.startswith("[") and text.endswith("]")
        return [_value(part.strip()) for part in text[1:-1].split(",")] if listed else text


def _workdir(spec: str) -> str | None:
    path = open_path(spec).expanduser()
    if path.name == "sweep.json":
        return str(path.parent)
    is_folder = spec not in shipped_names() and not spec.lower().endswith(".toml")
    return spec if is_folder and (path / "sweep.json").exists() else None


def _find(spec: str, beside: epath.Path) -> epath.Path:
    path = open_path(spec).expanduser()
    path = path if path.is_absolute() or "://" in spec else beside / path
    if spec.lower().endswith(".toml"):
        if not path.is_file():
            raise InputError(f"there is no file {path}. Check the path, or see --list for names.")
        return path
    for candidate in (epath.Path(SHIPPED / f"{spec}.toml"), path):
        if candidate.is_file():
            return candidate
    raise unknown("experiment", spec, shipped_names())


def _merged(document: dict[str, Any], path: epath.Path, scale: str, depth: int) -> dict[str, Any]:
    """Later layers win: the extended file, this file's common part, then its part for the scale."""
    if depth > 16:
        raise InputError(f"{path} extends itself. Remove one `extends`.")
    check_version(document, FORMAT_VERSION, path)
    document.pop("format_version", None)
    merged: dict[str, Any] = {"settings": {}, "scales": [], "shipped": set()}
    if base := document.pop("extends", None):
        parent = _find(str(base).replace("\\", "/"), path.parent)
        merged = _merged(_toml(parent), parent, scale, depth + 1)
    scales = {name: document.pop(name) for name in SCALES if name in document}
    merged["scales"] = [name for name in SCALES if name in (*scales, *merged["scales"])]
    for layer in (document, scales.get(scale, {})):
        if not isinstance(layer, dict):
            raise InputError(f"{path}: `{scale}` must be a table. Write [{scale}].")
        own = {key: layer.pop(key) for key in OWN_KEYS if key in layer}
        own |= {
            key: flatten(own[key]) for key in ("grid", "tune") if isinstance(own.get(key), dict)
        }
        merged |= own | {"settings": layered(merged["settings"], flatten(layer))}
        if Path(str(path)).is_relative_to(SHIPPED) and path.stem in _OURS:
            merged["shipped"] |= {*OWN_KEYS, *flatten(layer)}
        else:
            merged["shipped"] -= {*own, *flatten(layer)}
    return merged


def _toml(path: epath.Path) -> dict[str, Any]:
    if path.stat().length > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES >> 20} MB. Give an experiment's TOML file.")
    text = decode_text(path.read_bytes(), path)
    too_deep = f"nests more than {MAX_DEPTH} levels deep. Give an experiment's TOML file."
    if key := _DEEP_KEY.search(text):  # tomllib's time and memory grow with its length squared.
        line = text.count("\n", 0, key.start()) + 1
        raise InputError(f"{path}, line {line}, {too_deep}")
    try:
        document = tomllib.loads("\n".join(map(_with_slashes, text.split("\n"))))
    except (ValueError, RecursionError) as error:
        last = text.rstrip().count("\n") + 1
        reason = str(error).replace("end of document", f"line {last}, the end of the file")
        raise InputError(f"{path} is not valid TOML: {reason}. Mend that line.") from None
    if _depth(document) > MAX_DEPTH:
        raise InputError(f"{path} {too_deep}")
    return document


def _depth(tree: Any) -> int:
    depth, level = 0, [tree]
    while level := [node for node in level if isinstance(node, dict | list)]:
        level = [x for node in level for x in (node.values() if isinstance(node, dict) else node)]
        depth += 1
    return depth


def _with_slashes(line: str) -> str:
    r"""In a path such as "data\new", a backslash is a separator and not TOML's escape."""
    key, equals, value = line.partition("=")
    name = key.strip(" \t\"'").rpartition(".")[2]
    if name not in ("source", "labels", "pretrained", "start_from", "teacher", "extends"):
        return line
    return key + equals + value.replace("\\\\", "/").replace("\\", "/")
