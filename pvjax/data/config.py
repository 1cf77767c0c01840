"""The `data` keys: which images to use, at what size, and how to split and sample them."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from pvjax.config.plugins import Options
from pvjax.config.schema import Section, flatten
from pvjax.data.split_names import SPLITS

Side = Annotated[int, Field(ge=8, le=4096)]

SPLIT_KEYS = ("split", "split_seed", "val_fraction", "test_fraction", "folds", "fold")
"""The keys that decide which images are held out."""


def auto_or_within(minimum: int, maximum: int | None = None) -> BeforeValidator:
    """Make a validator for a key that is "auto" or a number of pixels within these bounds.

    It runs before pydantic tries the union, whose errors would name each of the union's members.
    """
    pixels: Any = TypeAdapter(Annotated[int, Field(ge=minimum, le=maximum)])

    def validate(value: object) -> object:
        return value if value in ("auto", None) else pixels.validate_python(value)

    return BeforeValidator(validate)


def _rejoin_dotted_names(table: object) -> object:
    """Undo the nesting that dotted keys give to a class name such as "0.5 mm"."""
    return flatten(table) if isinstance(table, dict) else table


class DataConfig(Section):
    """The settings of a trial's data. The manual's page on data explains each of them."""

    source: str = Field("elpv", min_length=1, description="a name, folder, zip or TFDS set")
    labels: str | None = Field(None, min_length=1, description="a CSV, JSON or XML file of labels")

    size: tuple[Side, Side] | None = Field(None, description="the exact height and width")
    max_side: Annotated[int | Literal["auto"], auto_or_within(16, 4096)] = Field(
        64, description="the longer side, if there is no size; auto suits it to the boxes"
    )
    channels: Literal[1, 3] | None = Field(None, description="by default 1 if all images are grey")
    temperatures: Literal["absolute", "local"] | None = Field(
        None, description="read these from radiometric files, in place of the thermal picture"
    )

    modality: Literal["both", "visible", "thermal"] | None = Field(
        None, description="the bands of a pair to read; by default all that there are"
    )
    bands: tuple[str, ...] = Field(
        (), description="the folders or suffixes of the visible and the thermal images"
    )
    paint: int = Field(0, ge=0, description="synthetic pairs to paint, if the source has no labels")
    classes: tuple[str, ...] = Field((), description="the shapes to learn; by default all")
    rename: Annotated[Options, BeforeValidator(_rejoin_dotted_names)] = Field(
        (), description="new names for classes; those with one new name are merged"
    )
    segmenter: str | None = Field(None, min_length=1, description="a model that masks each image")

    split: Literal["grouped", "random", "ctfnet", "respnet"] = "grouped"
    lists: Options = Field((), description="the list files or folders of train, val and test")
    val_fraction: float = Field(0.1, gt=0, lt=1)
    test_fraction: float = Field(0.1, gt=0, lt=1)
    split_seed: int = Field(0, ge=0)
    folds: int | None = Field(None, ge=2, le=1000, description="the k of k-fold")
    fold: int = Field(0, ge=0, description="the fold that is the test split")
    hold_out: tuple[str, ...] = Field((), description="classes left out of training")
    max_train: int | None = Field(None, ge=2, description="a stratified cap on the training split")
    subsets: Options = Field((), description="patterns of paths, by name, to be scored apart too")

    balance: float = Field(0, ge=0, le=1, description="sample classes as count ** (1 - balance)")
    fill_to: int = Field(0, ge=0, le=1_000_000, description="repeat rare classes up to this many")

    @model_validator(mode="after")
    def _check_images(self) -> Self:
        """Check the keys that say what is read."""
        band_words = {word.casefold() for word in self.bands if word and "/" not in word}
        if self.bands and not len(self.bands) == len(band_words) == 2:
            raise ValueError('data.bands needs two different names, visible first: ["eo", "mwir"]')
        if not all(name.isidentifier() and isinstance(x, str) for name, x in self.subsets):
            raise ValueError('data.subsets needs a word and a pattern: data.subsets.day = "*D.jpg"')
        if not all(_is_text(new_name) for _, new_name in self.rename):
            raise ValueError('data.rename needs a new name for each class: { "hot" = "hot_spot" }')
        if 0 < self.paint < 20:
            raise ValueError("data.paint is too few pairs to split: make it at least 20")
        if self.temperatures and (self.modality == "visible" or self.paint):
            raise ValueError("data.temperatures needs real thermal images: leave it out")
        return self

    @model_validator(mode="after")
    def _check_split(self) -> Self:
        """Check the keys that say what is held out."""
        for split, paths in self.list_paths().items():
            if split not in SPLITS or not paths or not all(map(_is_text, paths)):
                raise ValueError(
                    f"data.lists.{split} is not valid. The keys are train, val and test, and each "
                    'takes files or folders: data.lists.test = "lists/test.txt"'
                )
        if self.lists and self.split != "grouped":
            raise ValueError(
                f'data.split = "{self.split}" would ignore data.lists: set data.split = "grouped"'
            )
        if self.folds is None and self.fold:
            raise ValueError(f"data.fold = {self.fold} needs data.folds, the number of folds")
        if self.folds and self.fold >= self.folds:
            raise ValueError(f"data.fold counts from 0, so it must be under {self.folds}")
        if self.folds and self.split not in ("grouped", "random"):
            raise ValueError('data.folds needs data.split = "grouped" or "random"')
        test_fraction = 1 / self.folds if self.folds else self.test_fraction
        if self.val_fraction + test_fraction >= 1:
            raise ValueError(
                "data.val_fraction and the test split leave nothing to train on: lower "
                "data.val_fraction or data.test_fraction"
            )
        return self

    def list_paths(self) -> dict[str, tuple[str, ...]]:
        """Return the paths in `lists` by split, with a single path as a tuple of one."""
        return {
            split: paths if isinstance(paths, tuple) else (paths,) for split, paths in self.lists
        }


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip())
