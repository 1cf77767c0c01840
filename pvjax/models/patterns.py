"""How a pattern of `model.freeze` or `model.lora.layers` names layers."""

import fnmatch


def matches(path: str, patterns: tuple[str, ...]) -> bool:
    """Tell whether a layer or a parameter is, or lies within, a layer that a pattern names.

    Args:
        path: Its path, such as `stage2/block0/conv1/conv/kernel`.
        patterns: Shell patterns of layers, such as `stage[12]*`.
    """
    return any(fnmatch.fnmatchcase(f"{path}/", f"{pattern}/*") for pattern in patterns)
