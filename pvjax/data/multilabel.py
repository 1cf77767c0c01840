"""A dataset in which an image has any number of classes."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pvjax.data.config import DataConfig
from pvjax.data.dataset import Dataset, Labelled, Masker, short_hash
from pvjax.data.index import Index
from pvjax.data.splits import Splits, split

MIN_STRATUM = 10
"""A stratum of fewer images is too small to be divided, and joins the largest one."""
NO_CLASS = "(no class)"


@dataclass
class _Strata:
    """A multi-label dataset as a stratified split sees it, with each stratum as a class."""

    name: str
    classes: tuple[str, ...]
    labels: np.ndarray
    groups: np.ndarray
    parts: np.ndarray


class MultiLabelled(Labelled):
    """A dataset whose targets are frozensets of class names.

    Attributes:
        has_class: Whether each image has each of the `classes`, bool `[N, classes]`.
        labels: Each image's stratum: its rarest class, or one for the images that have none.
    """

    def __init__(self, index: Index, config: DataConfig, masker: Masker | None = None) -> None:
        Dataset.__init__(self, index, config, masker)
        present = frozenset().union(*(sample.target for sample in self.samples))
        self.classes = tuple(name for name in index.classes if name in present)
        self.has_class = np.zeros((len(self), len(self.classes)), bool)
        for label, name in enumerate(self.classes):
            self.has_class[:, label] = [name in sample.target for sample in self.samples]
        self._strata, self.labels = self._stratify()

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of the files' bytes and names, their classes and the source's own split."""
        arrays = self.survey.digests, self.has_class, self.parts
        return short_hash([array.tobytes() for array in arrays], self.classes, self.paths)

    def members(self, name: str) -> np.ndarray:
        """Return a mask of the images that have this class."""
        return self.has_class[:, self.classes.index(name)]

    def class_problems(self) -> Iterator[str]:
        """Yield a message for each class that cannot be trained, validated and tested."""
        for name in self.index.classes:
            yield from self._problems_of(name)

    def split(self, config: DataConfig) -> Splits:
        """Split by stratum, so that the rare classes reach every split."""
        names = self._strata if len(self._strata) > 1 else ()
        strata = _Strata(self.name, names, self.labels, self.groups, self.parts)
        return replace(split(strata, config), classes=self.classes)

    def _stratify(self) -> tuple[tuple[str, ...], np.ndarray]:
        """Return the strata's names, and each image's stratum."""
        names = (*self.classes, NO_CLASS)
        strata = np.full(len(self), len(self.classes))
        for label in np.argsort(-self.has_class.sum(0), kind="stable"):  # The rarest comes last.
            strata[self.has_class[:, label]] = label
        sizes = np.bincount(strata, minlength=len(names))
        strata[sizes[strata] < MIN_STRATUM] = sizes.argmax()
        kept, numbers = np.unique(strata, return_inverse=True)
        return tuple(names[stratum] for stratum in kept), numbers.astype(np.int32)
