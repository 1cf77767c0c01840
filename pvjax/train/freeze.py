"""Which layers `model.freeze` names."""

import fnmatch


def matches(path: str, patterns: tuple[str, ...]) -> bool:
    """A pattern stands for the layers that it matches, and all within them."""
    return any(fnmatch.fnmatchcase(f"{path}/", f"{pattern}/*") for pattern in patterns)
