"""Converts between a variant's settings, by dotted key, and a checked `TrialConfig`."""

import json
import re

from pvjax.config import plugins
from pvjax.config.schema import flatten, keys
from pvjax.errors import InputError, unknown
from pvjax.models.build import build, options_of
from pvjax.sweep.experiment import ENTRIES, SCALES, Settings
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.registry import all_keys, is_known, parse_config, schema_of, task_for_labels

ELEMENT_KEY = re.compile(r"(?P<list>.+?)\.(?P<indices>\d+(?:\.\d+)*)")
"""A key that sets one element of a list, such as `model.options.ratios.0`."""


def config_of(settings: Settings, where: str) -> TrialConfig:
    """Check settings, import the user's code that they name, and return them as a config.

    Args:
        settings: Values by dotted key. A key that ends in indices sets one element of a list,
            and the other elements keep their values, which may be the model's defaults.
        where: What an error message calls these settings.

    Raises:
        InputError: A key is unknown, or a value is not valid.
    """
    whole = {key: value for key, value in settings.items() if not ELEMENT_KEY.fullmatch(key)}
    config = _parse(whole, where)
    if len(whole) == len(settings):
        return config

    try:
        current = resolved(config)
    except InputError as error:
        raise InputError(f"{where}: {error}") from error.__cause__
    for key, value in settings.items():
        element = ELEMENT_KEY.fullmatch(key)
        if element is None:
            continue
        list_name = element["list"]
        if list_name not in current:  # It is an option that is a table, or a mistake to be named.
            whole[key] = value
            continue
        whole[list_name] = inner_list = current[list_name]
        *outer_indices, last_index = map(int, element["indices"].split("."))
        try:
            for index in outer_indices:
                inner_list = inner_list[index]
            inner_list[last_index] = value
        except (TypeError, LookupError):
            raise InputError(
                f"{where}: {key} is no element of {list_name} = {current[list_name]}. Set the "
                "whole list first, and count from 0."
            ) from None
    return _parse(whole, where)


def resolved(config: TrialConfig) -> Settings:
    """Return every setting as JSON data, with the model's defaults for its unset options.

    Raises:
        InputError: The model is unknown, or does not take these options.
    """
    settings = config.model_dump(mode="json")
    module = build(config.model.name, 2, config.model.options)
    settings["model"]["options"] |= options_of(module)
    return flatten(settings)


def _parse(settings: Settings, where: str) -> TrialConfig:
    """Parse settings in which no key sets an element of a list."""
    for key in plugins.KEYS:
        plugins.import_named(settings.get(key), key)
    _check_sections(settings, where)
    config = parse_config(settings, where)
    if config.task == "classify" and not settings.get("task"):
        task = task_for_labels(config.data.source, config.data.labels)
        if task != config.task:
            config = parse_config(settings | {"task": task}, where)
    try:
        json.dumps(config.model.options)
    except TypeError as error:
        raise InputError(
            f"{where}: model.options cannot be stored ({error}). Give numbers and text, or "
            "register a module that has this value."
        ) from None
    return config


def _check_sections(settings: Settings, where: str) -> None:
    """Refuse a key whose first word is unknown. It may be a mistyped entry, such as `varients`."""
    task = str(settings.get("task"))
    known_keys = [*all_keys(), *keys(schema_of(task) if is_known(task) else TrialConfig)]
    sections = dict.fromkeys(key.partition(".")[0] for key in known_keys)
    last_words = {key.rpartition(".")[2] for key in known_keys}
    for key in settings:
        section = key.partition(".")[0]
        if section in (*ENTRIES, "extends"):
            raise InputError(
                f"{where}: {section} describes a whole experiment, and cannot be set here. Put it "
                "at the top of your file, or of a file that extends this experiment."
            )
        # For `epochs` without its section, the config's own error suggests `train.epochs`.
        if section not in sections and key not in last_words:
            valid = [*sections, *ENTRIES, *SCALES, "extends"]
            raise InputError(f"{where}: in {key}, {unknown('key', section, valid)}")
