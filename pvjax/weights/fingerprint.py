"""A fingerprint of what JAX code computes, taken from its trace. Nothing is compiled or run.

Each value is named by a hash of its operation and its operands. So comments, names, the order of
statements, helper functions and dead code leave no mark, and every constant and operation does.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.metadata
import inspect
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jax.extend import core
from pydantic import BaseModel, Field

from pvjax import ops
from pvjax.config import plugins
from pvjax.version import __version__

SAME_CODE = "PVJAX_SAME_CODE"
"""With this variable set to 1, the user vouches for code that traces otherwise than it did."""
_LIBRARIES = ("jax", "flax", "optax", "einops")
_CALLS = re.compile(r"p?jit|(closed|core|custom_jvp|custom_vjp)_call|checkpoint|remat2?")


@functools.cache
def _versions() -> str:
    others = (f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES)
    return ", ".join([f"pvjax {__version__}", *others])


class Fingerprint(BaseModel):
    """A digest of each of the traced `parts`, and of the `sources` of the user's modules."""

    parts: dict[str, str]
    sources: dict[str, str] = {}
    versions: str = Field(default_factory=_versions)

    def changes(self, now: "Fingerprint") -> str | None:
        """What is computed otherwise now, in words.

        Another version of a library may trace the same mathematics in another form. Then only
        an edit of the user's source counts.
        """
        parts = [part for part, old in self.parts.items() if now.parts.get(part, old) != old]
        edited = [name for name, old in self.sources.items() if old not in now.sources.values()]
        upgraded = self.versions != now.versions and not edited
        if not parts or upgraded or os.environ.get(SAME_CODE) == "1":
            return None
        return f"the code of {', '.join(parts)} has changed" + f" (in {', '.join(edited)})" * any(
            edited
        )


def digest(*content: object) -> str:
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]


def trace(function: Callable, *args: Any) -> tuple[Any, Any]:
    """The jaxpr and the outputs' shapes, with operations in the same form on every machine."""
    with ops.stock(), ops.traced_for("cpu"):
        return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)


def digest_of(traced: Any, inputs: Any = None) -> str:
    """Of a jaxpr's outputs. Its inputs are known by their paths in `inputs`, or by position."""
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(inputs)]
    return digest(*_outputs(traced, paths))


def computed_by(function: Callable, *args: Any) -> str:
    return digest_of(trace(function, *args)[0], args)


def of_network(module: nn.Module, variables: Any, image_shape: Sequence[int]) -> Fingerprint:
    """Of its predictions from `variables`, which may be shapes."""
    images = jax.ShapeDtypeStruct((2, *image_shape), np.float32)
    parts = {"the network": computed_by(module.apply, variables, images)}
    return Fingerprint(parts=parts, sources=sources_of([module]))


def sources_of(roots: Iterable[object]) -> dict[str, str]:
    """The user's modules behind these objects and `module:name`s, and those that they import."""
    found: dict[str, str] = {}
    waiting = list(_code_in(list(roots)))
    while waiting:
        code = waiting.pop()
        name = code.__name__ if inspect.ismodule(code) else getattr(code, "__module__", None) or ""
        if name in found or name.partition(".")[0] in ("pvjax", *_LIBRARIES):
            continue
        file = getattr(module := sys.modules.get(name), "__file__", None)
        if plugins.is_users(file) if file else name == "__main__":
            found[name] = _source_digest(module)
            waiting += [x for x in vars(module).values() if inspect.ismodule(x) or callable(x)]
    return found


def _code_in(value: object) -> Iterator[object]:
    if isinstance(value, nn.Module):
        yield type(value)
        value = [getattr(value, name) for name in value.__dataclass_fields__ if name != "parent"]
    if isinstance(value, list | tuple):
        for item in value:
            yield from _code_in(item)
    elif callable(code := plugins.imported(value) if isinstance(value, str) else value):
        yield code


def _source_digest(module: Any) -> str:
    """Free of comments, docstrings and layout. A notebook has no source."""

    def outline(node: Any) -> Any:
        if isinstance(node, list):
            text = (isinstance(x, ast.Expr) and isinstance(x.value, ast.Constant) for x in node)
            return [outline(x) for x, is_text in zip(node, text, strict=True) if not is_text]
        if not isinstance(node, ast.AST):
            return node
        fields = ast.iter_fields(node)  # Each Python adds some, which are empty in older code.
        return type(node).__name__, [(k, outline(x)) for k, x in fields if x not in (None, [])]

    with contextlib.suppress(OSError, TypeError, SyntaxError):
        return digest(outline(ast.parse(inspect.getsource(module))))
    return ""


def _outputs(traced: Any, inputs: Sequence[str] = ()) -> list[str]:
    jaxpr = getattr(traced, "jaxpr", traced)
    inputs = inputs or [str(position) for position in range(len(jaxpr.invars))]
    names = dict(zip(jaxpr.constvars, map(_constant, getattr(traced, "consts", ())), strict=False))
    names |= zip(jaxpr.invars, inputs, strict=True)

    def name(atom: Any) -> str:
        return _constant(atom.val) if isinstance(atom, core.Literal) else names[atom]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive.name, list(map(name, equation.invars))
        if _CALLS.fullmatch(primitive):
            body = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = _outputs(body, operands)
        else:
            operands = sorted(operands) if primitive in ("add", "mul", "max", "min") else operands
            params = [(k, _text(x)) for k, x in sorted(equation.params.items()) if "shard" not in k]
            results = [
                digest(primitive, params, operands, position, getattr(var.aval, "shape", ()))
                for position, var in enumerate(equation.outvars)
            ]
        names |= zip(equation.outvars, results, strict=True)
    return list(map(name, jaxpr.outvars))


def _text(param: Any) -> object:
    if isinstance(getattr(param, "jaxpr", param), core.Jaxpr):
        return _outputs(param)
    if isinstance(param, tuple | list):
        return list(map(_text, param))
    if isinstance(param, frozenset):
        return sorted(map(str, param))
    return None if callable(param) else re.sub(r" at 0x\w+", "", str(param))


def _constant(value: Any) -> str:
    """NumPy's last bits differ between machines, so a table of floats counts by weighted sums."""
    if jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.kind != "f":
        return digest(array.shape, array.tobytes())
    flat = np.clip(array.ravel().astype(float), -1e30, 1e30)
    weights = 2 + np.cos(np.arange(flat.size) ** 1.5)
    return digest(array.shape, [f"{weights @ np.maximum(x, 0):.5g}" for x in (flat, -flat)])
