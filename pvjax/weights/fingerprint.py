"""Hash what JAX code computes, so that stored weights are never paired with code that has changed.

The hash is taken from the code's trace, its jaxpr, and nothing is compiled or run. Each value gets
a name that is a hash of its operation and of its operands' names. For `relu(x * 2)`:

    a = hash("mul", name of x, hash of 2)
    b = hash("max", a, hash of 0)          the function's digest is that of its outputs, here b

So comments, variable names, the order of statements, helper functions and dead code leave no mark,
while every constant and operation does. Workdirs and model files store these hashes: any change to
what is passed to `digest`, even from a list to a tuple, makes all of them look changed.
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
from pvjax.models.lora import without_adapters
from pvjax.version import __version__

SAME_CODE = "PVJAX_SAME_CODE"
"""By setting this variable to 1, the user vouches that changed code still computes the same."""

_LIBRARIES = ("jax", "flax", "optax", "einops")
_CALL_PRIMITIVES = re.compile(r"p?jit|(closed|core|custom_jvp|custom_vjp)_call|checkpoint|remat2?")
"""The primitives that only call a function. They are hashed as if its body stood in their place."""
_COMMUTATIVE_PRIMITIVES = ("add", "mul", "max", "min")


@functools.cache
def _versions() -> str:
    """Return the versions of pvjax and of the libraries that shape a trace, as one line."""
    libraries = [f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES]
    return ", ".join([f"pvjax {__version__}", *libraries])


class Fingerprint(BaseModel):
    """The hashes of the code that a model was trained with.

    Attributes:
        parts: A digest of each traced function, under a name for messages, such as "the network".
        sources: A digest of the source of each of the user's modules that take part, by its name.
        versions: The versions of the libraries that did the tracing.
    """

    parts: dict[str, str]
    sources: dict[str, str] = {}
    versions: str = Field(default_factory=_versions)

    def changes(self, now: "Fingerprint") -> str | None:
        """Say what today's code computes differently from the code of this fingerprint.

        Another version of a library may trace the same mathematics in another form. So after an
        upgrade, a different trace counts only if the user's source has been edited too.

        Args:
            now: The fingerprint of today's code.

        Returns:
            A clause such as "the code of the network has changed (in nets)", or None.
        """
        changed = [part for part, old in self.parts.items() if now.parts.get(part, old) != old]
        edited = [name for name, old in self.sources.items() if old not in now.sources.values()]
        was_only_upgraded = self.versions != now.versions and not edited
        if not changed or was_only_upgraded or os.environ.get(SAME_CODE) == "1":
            return None
        clause = f"the code of {', '.join(changed)} has changed"
        return f"{clause} (in {', '.join(edited)})" if edited else clause


def digest(*content: object) -> str:
    """Return 16 hexadecimal digits of a hash of the arguments' `repr`."""
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]


def trace(function: Callable, *args: Any) -> tuple[Any, Any]:
    """Trace `function(*args)` with the plain operations, which are the same on every machine.

    Returns:
        The closed jaxpr, and the shapes of the function's outputs.
    """
    # JAX caches traces by function. A new lambda avoids one that was made with other operations.
    with ops.stock(), ops.traced_for("cpu"):
        return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)


def digest_of(traced: Any, inputs: Any = None) -> str:
    """Hash what a jaxpr computes.

    Args:
        traced: The jaxpr.
        inputs: The arguments that it was traced with. Their leaves are then known by their paths,
            so that an unused one leaves no mark. By default they are known by their positions.
    """
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(inputs)]
    return digest(*_output_names(traced, paths))


def computed_by(function: Callable, *args: Any) -> str:
    """Hash what `function(*args)` computes. The arguments may be arrays or only their shapes."""
    traced, _ = trace(function, *args)
    return digest_of(traced, args)


def of_network(module: nn.Module, variables: Any, image_shape: Sequence[int]) -> Fingerprint:
    """Return the fingerprint of a network's predictions.

    Args:
        module: The network.
        variables: Its variables, or their shapes. LoRA's adapters are no part of the network.
        image_shape: The `(height, width, channels)` of its input.
    """
    images = jax.ShapeDtypeStruct((2, *image_shape), np.float32)
    parts = {"the network": computed_by(module.apply, without_adapters(variables), images)}
    return Fingerprint(parts=parts, sources=sources_of([module]))


def sources_of(roots: Iterable[object]) -> dict[str, str]:
    """Hash the source of the user's modules that some objects come from, and those they import.

    Args:
        roots: Flax modules, classes, functions and `module:name`s. Other values are passed over.

    Returns:
        A digest for each Python module, by its name. Ours and installed libraries are left out.
    """
    digests: dict[str, str] = {}
    waiting = list(_code_in(list(roots)))
    while waiting:
        code = waiting.pop()
        name = code.__name__ if inspect.ismodule(code) else getattr(code, "__module__", None) or ""
        if name in digests or name.partition(".")[0] in ("pvjax", *_LIBRARIES):
            continue
        module = sys.modules.get(name)
        file = getattr(module, "__file__", None)
        is_users = plugins.is_users(file) if file else name == "__main__"
        if is_users:
            digests[name] = _source_digest(module)
            for value in vars(module).values():
                if inspect.ismodule(value) or callable(value):
                    waiting.append(value)
    return digests


def _code_in(value: object) -> Iterator[object]:
    """Yield the classes and functions that a value is, names, or holds in its fields or items."""
    if isinstance(value, nn.Module):
        yield type(value)
        for field in value.__dataclass_fields__:
            if field != "parent":
                yield from _code_in(getattr(value, field))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _code_in(item)
    else:
        code = plugins.imported(value) if isinstance(value, str) else value
        if callable(code):
            yield code


def _source_digest(module: Any) -> str:
    """Hash a Python module's syntax tree. The result is empty if, as a notebook, it has no file."""
    with contextlib.suppress(OSError, TypeError, SyntaxError):
        return digest(_outline(ast.parse(inspect.getsource(module))))
    return ""


def _outline(node: Any) -> Any:
    """Convert a syntax tree to lists and tuples, without docstrings, comments or line numbers."""
    if isinstance(node, list):
        return [_outline(child) for child in node if not _is_docstring(child)]
    if not isinstance(node, ast.AST):
        return node
    # Each version of Python adds fields, which are empty in older code and must not count.
    fields = []
    for name, child in ast.iter_fields(node):
        if child not in (None, []):
            fields.append((name, _outline(child)))
    return type(node).__name__, fields


def _is_docstring(node: Any) -> bool:
    """Tell whether a node is a statement that consists of a constant alone."""
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _output_names(traced: Any, input_names: Sequence[str] = ()) -> list[str]:
    """Name every value of a jaxpr, as the module's docstring shows, and return its outputs'."""
    jaxpr = getattr(traced, "jaxpr", traced)
    input_names = input_names or [str(position) for position in range(len(jaxpr.invars))]
    constants = map(_constant_digest, getattr(traced, "consts", ()))
    names = dict(zip(jaxpr.constvars, constants, strict=False))
    names.update(zip(jaxpr.invars, input_names, strict=True))

    def name_of(atom: Any) -> str:
        return _constant_digest(atom.val) if isinstance(atom, core.Literal) else names[atom]

    for equation in jaxpr.eqns:
        operands = [name_of(atom) for atom in equation.invars]
        names.update(zip(equation.outvars, _result_names(equation, operands), strict=True))
    return [name_of(atom) for atom in jaxpr.outvars]


def _result_names(equation: Any, operands: list[str]) -> list[str]:
    """Name the results of one operation, given the names of its operands."""
    primitive = equation.primitive.name
    if _CALL_PRIMITIVES.fullmatch(primitive):
        body = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
        return _output_names(body, operands)
    if primitive in _COMMUTATIVE_PRIMITIVES:
        operands = sorted(operands)

    parameters = []
    for key, value in sorted(equation.params.items()):
        if "shard" not in key:  # Where an array lives does not change its values.
            parameters.append((key, _stable_form(value)))
    names = []
    for position, result in enumerate(equation.outvars):
        shape = getattr(result.aval, "shape", ())
        names.append(digest(primitive, parameters, operands, position, shape))
    return names


def _stable_form(parameter: Any) -> object:
    """Convert an operation's parameter to a value whose `repr` is the same in every process."""
    if isinstance(getattr(parameter, "jaxpr", parameter), core.Jaxpr):
        return _output_names(parameter)
    if isinstance(parameter, tuple | list):
        return [_stable_form(item) for item in parameter]
    if isinstance(parameter, frozenset):
        return sorted(map(str, parameter))
    return None if callable(parameter) else re.sub(r" at 0x\w+", "", str(parameter))


def _constant_digest(value: Any) -> str:
    """Hash a constant: integers exactly, and floats to five digits.

    The last bits of a table that NumPy computes differ between machines. So floats count by two
    weighted sums, of their positive and their negative values, which cannot cancel.
    """
    if jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.kind != "f":
        return digest(array.shape, array.tobytes())
    flat = np.clip(array.ravel().astype(float), -1e30, 1e30)
    weights = 2 + np.cos(np.arange(flat.size) ** 1.5)
    sums = [weights @ np.maximum(flat, 0), weights @ np.maximum(-flat, 0)]
    return digest(array.shape, [f"{total:.5g}" for total in sums])
