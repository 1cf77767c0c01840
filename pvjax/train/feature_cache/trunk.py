"""A network cut in two: a frozen trunk that sees only pixels, and the rest, which trains.

Any Linen module can be cut. The cut is read off its jaxpr, and made by intercepting its layers.
"""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.core.tracers import current_trace
from flax.traverse_util import flatten_dict, unflatten_dict
from jax.extend.core import Jaxpr

from pvjax import ops
from pvjax.errors import InputError
from pvjax.tasks.network import Model, Variables, apply
from pvjax.train.dataflow import arrays, downstream, upstream
from pvjax.train.freeze import matches

Path = tuple[str, ...]
Shape = tuple[int, ...]

_PROBE_IMAGES = 3


class Layer(NamedTuple):
    """A layer of the trunk, and one image's outputs. The rest reads those that are `kept`."""

    path: Path
    structure: Any
    shapes: tuple[Shape, ...]
    kept: tuple[bool, ...]


@dataclass(frozen=True)
class Trunk:
    """All that the rest needs of one image is a float16 row: the kept outputs, then any pixels.

    `weights` names the variables that a row depends on, each with its collection first.
    """

    module: nn.Module
    image_shape: Shape
    layers: tuple[Layer, ...]
    weights: tuple[Path, ...]
    keeps_pixels: bool

    @property
    def row_size(self) -> int:
        return sum(map(math.prod, self._kept_shapes()))

    def holds(self, variable: Path) -> bool:
        return any(variable[1 : 1 + len(layer.path)] == layer.path for layer in self.layers)

    def rows(self, weights: dict[Path, Any], images: jax.Array, dtype: Any) -> jax.Array:
        """From uint8 images. The rest is traced too, on zeros, and then dropped by the compiler."""
        shapes = flatten_dict(Model(self.module, self.image_shape).shapes())
        blank = {path: jnp.zeros(leaf.shape, leaf.dtype) for path, leaf in shapes.items()}
        outputs = {}

        def record(call: Callable, args: tuple, kwargs: dict, at: Any) -> Any:
            outputs[at.module.path] = output = call(*args, **kwargs)
            return output

        with nn.intercept_methods(record):
            apply(self.module, unflatten_dict(blank | weights), images / 255, dtype)
        parts = [
            leaf
            for layer in self.layers
            for leaf, kept in zip(jax.tree.leaves(outputs[layer.path]), layer.kept, strict=True)
            if kept
        ] + [images] * self.keeps_pixels
        return jnp.concatenate([x.reshape(len(x), -1).astype(jnp.float16) for x in parts], axis=1)

    @contextlib.contextmanager
    def replay(self, rows: jax.Array, dtype: Any) -> Iterator[jax.Array]:
        """Within this block, the trunk's layers answer from `rows`. It gives the images in [0, 1].

        What the rest was found not to read is NaN, so that a wrong cut could not pass unseen.
        """
        shapes = self._kept_shapes()
        pieces = iter(jnp.split(rows, np.cumsum([math.prod(s) for s in shapes])[:-1], axis=1))

        def take(shape: Shape, kept: bool, dtype: Any = dtype) -> jax.Array:
            if kept:
                return ops.astype(next(pieces), dtype).reshape(-1, *shape)
            return jnp.full((len(rows), *shape), jnp.nan, dtype)

        answers = {
            layer.path: layer.structure.unflatten(list(map(take, layer.shapes, layer.kept)))
            for layer in self.layers
        }

        def answer(call: Callable, args: tuple, kwargs: dict, at: Any) -> Any:
            if at.module.path in answers and at.method_name != "setup":
                return answers[at.module.path]
            return call(*args, **kwargs)

        with nn.intercept_methods(answer):
            yield take(self.image_shape, self.keeps_pixels, jnp.float32) / 255

    def by_layer(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Each layer's kept output in these rows. Nothing is copied."""
        names = ["/".join(layer.path) for layer in self.layers for kept in layer.kept if kept]
        shapes = self._kept_shapes()
        pieces = np.split(rows, np.cumsum(list(map(math.prod, shapes))), axis=1)
        return {n: x.reshape(-1, *s) for n, x, s in zip(names, pieces, shapes, strict=False)}

    def _kept_shapes(self) -> list[Shape]:
        outputs = (pair for x in self.layers for pair in zip(x.shapes, x.kept, strict=True))
        return [shape for shape, kept in outputs if kept] + [self.image_shape] * self.keeps_pixels


@dataclass(frozen=True)
class Rest(Model):
    """The network after its trunk. It reads rows, and keeps only a fingerprint of the trunk."""

    trunk: Trunk
    views: int
    """Of each image, for one prediction."""

    def init(self, key: jax.Array) -> Variables:
        with self.trunk.replay(jnp.zeros((1, self.trunk.row_size)), jnp.float32):
            return super().init(key) | {"trunk": {"fingerprint": jnp.zeros(8, jnp.uint8)}}

    def apply(self, variables: Variables, images: jax.Array, dtype: Any, **options: Any) -> Any:
        with self.trunk.replay(images, dtype) as pixels:
            return super().apply(variables, pixels, dtype, **options)

    def example(self) -> np.ndarray:
        return np.zeros((1, self.views, 1, self.trunk.row_size), np.float16)


@functools.cache
def find_trunk(module: nn.Module, freeze: tuple[str, ...], image_shape: Shape) -> Trunk:
    """The frozen layers whose outputs depend on the image, and on nothing that training changes."""
    variables = flatten_dict(Model(module, image_shape).shapes())
    jaxpr, outputs = _trace(module, variables, freeze, image_shape)
    *inputs, image = jaxpr.invars
    by_path = dict(zip(sorted(variables), inputs, strict=True))
    fixed = {p for p in variables if p[0] == "pixels" or matches("/".join(p[1:]), freeze)}
    changing = downstream(jaxpr.eqns, (var for path, var in by_path.items() if path not in fixed))
    of_the_image = downstream(jaxpr.eqns, [image]) - changing

    results, candidates = iter(jaxpr.outvars), {}
    for path in sorted(outputs):
        leaves = [next(results) for _ in jax.tree.leaves(outputs[path])]
        if leaves and all(_is_a_row_each(var) and var in of_the_image for var in leaves):
            candidates[path] = leaves
    frontier = set(arrays(var for leaves in candidates.values() for var in leaves))
    read = upstream(jaxpr.eqns, results, frontier)
    behind = upstream(jaxpr.eqns, read & frontier)
    weights = tuple(path for path, var in by_path.items() if var in behind or path[0] == "pixels")
    if all(path[0] == "pixels" for path in weights):
        raise InputError(
            "train.views caches frozen layers that lead from the image, and there are none. "
            "Name the model's first layers in model.freeze, or set train.views = 0."
        )
    layers = tuple(
        Layer(
            path,
            jax.tree.structure(outputs[path]),
            tuple(leaf.shape[1:] for leaf in jax.tree.leaves(outputs[path])),
            tuple(var in read for var in leaves),
        )
        for path, leaves in candidates.items()
    )
    return Trunk(module, image_shape, layers, weights, image in read)


def _trace(
    module: nn.Module, variables: dict[Path, Any], freeze: tuple[str, ...], image_shape: Shape
) -> tuple[Jaxpr, dict[Path, Any]]:
    """A jaxpr that returns the outputs of the outermost frozen layers, and then the network's.

    A layer that is called twice, or under a transformation, has no one output and is left out.
    """

    def network(variables: dict[Path, Any], images: jax.Array) -> tuple[dict[Path, Any], Any]:
        calls, top = collections.defaultdict(list), current_trace()

        def record(call: Callable, args: tuple, kwargs: dict, at: Any) -> Any:
            path, output = at.module.path, call(*args, **kwargs)
            frozen, within = (matches("/".join(p), freeze) for p in (path, path[:-1]))
            if not frozen or within or at.method_name == "setup":
                return output
            plain = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output))
            if plain:  # A copy is a variable of its own, even where the layer returns its input.
                output = jax.tree.map(jnp.copy, output)
            calls[path].append(output if plain and current_trace() == top else None)
            return output

        with nn.intercept_methods(record):
            result = apply(module, unflatten_dict(variables), images)
        return {path: outputs[0] for path, outputs in calls.items() if len(outputs) == 1}, result

    images = jax.ShapeDtypeStruct((_PROBE_IMAGES, *image_shape), np.float32)
    with ops.stock():
        closed, (outputs, _) = jax.make_jaxpr(network, return_shape=True)(variables, images)
    return closed.jaxpr, outputs


def _is_a_row_each(var: Any) -> bool:
    return var.aval.shape[:1] == (_PROBE_IMAGES,) and jnp.issubdtype(var.aval.dtype, jnp.floating)
