"""`pvjax.Backbone`: any classifier as a layer of a user's model, like timm's `features_only`."""

from collections.abc import Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax
from flax.core import FrozenDict

from pvjax.config.plugins import hashable
from pvjax.errors import InputError
from pvjax.models.build import build
from pvjax.models.features import run_without_head
from pvjax.models.table import task_of
from pvjax.models.vit import ViT

DEFAULT_VIT_MAPS = 3
"""Like timm, a ViT gives the maps of this many last blocks, unless others are asked for."""


class Backbone(nn.Module):
    """A classifier without its head, which returns feature maps as timm's `features_only` does.

    ```python
    maps = pvjax.Backbone("resnet18", name="cnn")(images, train)
    ```

    Its layers lie under its name, as in `cnn/stage1`. `model.pretrained = { cnn = "..." }` loads
    their weights, and `model.freeze = "cnn"` freezes them. Layers after the last map that is
    returned are not built.

    Attributes:
        model: A classifier that `pvjax models` lists, or one of your own that calls `tap`.
        out_indices: Which maps to return, counted from 0, or back from -1. A CNN has a map for
            each stride, and by default returns all. A ViT has one for each block, and by default
            returns the last three.
        options: New values for the classifier's fields, as in `model.options`.
    """

    model: str
    out_indices: Sequence[int] | None = None
    options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        """Freeze a list or a dict, since modules are the keys of the caches of traced code."""
        object.__setattr__(self, "out_indices", hashable(self.out_indices))
        if isinstance(self.options, dict):
            options = {name: hashable(value) for name, value in self.options.items()}
            object.__setattr__(self, "options", FrozenDict(options))
        super().__post_init__()

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> list[jax.Array]:
        """Compute the feature maps.

        Args:
            images: `[N, H, W, C]`, normalised as your model gets them.
            train: Whether BatchNorm and dropout run in training mode.

        Returns:
            A list of `[N, h, w, channels]`, from shallow to deep or in the order of `out_indices`.

        Raises:
            InputError: The model, an option or an index is not valid, or the model has no maps.
        """
        classifier = self._classifier()
        indices = self._indices(classifier)

        names = getattr(classifier, "feature_maps", None)
        if names is None:
            return self._tapped_maps(classifier, indices, images, train)
        wanted = [names[position] for position in self._positions(indices, len(names))]
        return self._named_maps(classifier, wanted, images, train)

    @nn.nowrap
    def _named_maps(
        self, classifier: nn.Module, wanted: list[str], images: jax.Array, train: bool
    ) -> list[jax.Array]:
        """Run a classifier that lists its `feature_maps`, until it has offered the wanted ones."""
        maps = {}

        def take(name: str, x: jax.Array) -> bool:
            maps[name] = x
            return maps.keys() >= set(wanted)

        run_without_head(self, classifier, images, train, take)
        if missing := [name for name in wanted if name not in maps]:
            raise InputError(
                f"Backbone({self.model!r}) lists {missing[0]} in its feature_maps, and never "
                "computes it. To choose among the maps that it taps, set `feature_maps = None` in "
                "its class."
            )
        return [maps[name] for name in wanted]

    @nn.nowrap
    def _tapped_maps(
        self, classifier: nn.Module, indices: Sequence[int] | None, images: jax.Array, train: bool
    ) -> list[jax.Array]:
        """Run any other classifier, and choose among all the maps that it taps.

        Their number is not known beforehand, so with an index from the end it runs up to its head.
        """
        wanted_count = max(indices) + 1 if indices and min(indices) >= 0 else None
        maps = []

        def take(name: str, x: jax.Array) -> bool:
            if name.startswith("map"):
                maps.append(x)
            return len(maps) == wanted_count

        run_without_head(self, classifier, images, train, take)
        if not maps:
            raise InputError(
                f"Backbone({self.model!r}) has no feature maps. Pass each stage's output through "
                'pvjax.layers.basic.tap, as "map1", "map2" and so on.'
            )
        return [maps[position] for position in self._positions(indices, len(maps))]

    @nn.nowrap
    def _classifier(self) -> nn.Module:
        """Build the classifier, or raise an `InputError` that names this call."""
        if not isinstance(self.model, str) or task_of(self.model) not in (None, "classify"):
            raise InputError(
                'a Backbone takes the name of a classifier, as in Backbone("resnet18"). See '
                "`pvjax models`."
            )
        try:
            return build(self.model, 1, self.options)
        except InputError as error:
            problem = str(error).replace("model.options.", "options.")
            raise InputError(f"Backbone({self.model!r}): {problem}") from None

    @nn.nowrap
    def _indices(self, classifier: nn.Module) -> Sequence[int] | None:
        """Return `out_indices`, or else the classifier's default. None stands for all maps."""
        indices = self.out_indices
        if indices is None:
            is_vit = isinstance(classifier, ViT) and classifier.feature_maps is not None
            return range(-min(DEFAULT_VIT_MAPS, classifier.depth), 0) if is_vit else None
        if not (isinstance(indices, Sequence) and indices and all(type(i) is int for i in indices)):
            raise InputError(
                f"Backbone({self.model!r}): out_indices = {indices!r} is not valid. Give a list of "
                "whole numbers, such as [-1] for the last map."
            )
        return indices

    @nn.nowrap
    def _positions(self, indices: Sequence[int] | None, count: int) -> list[int]:
        """Turn indices among `count` maps into positions from 0, and refuse any beyond them."""
        if indices is None:
            return list(range(count))
        if not all(-count <= index < count for index in indices):
            raise InputError(
                f"Backbone({self.model!r}) has {count} feature maps, and out_indices is "
                f"{list(indices)}. Give indices from 0 to {count - 1}."
            )
        return [index % count for index in indices]
