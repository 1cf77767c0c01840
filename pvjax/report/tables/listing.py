"""How a table names its variants: by a label, by columns of settings, and by a legend."""

from collections.abc import Mapping, Sequence

from pvjax.report.formatting import MISSING
from pvjax.report.references import references_of
from pvjax.report.results import Results
from pvjax.report.settings import short_names, value_of, value_text, varying
from pvjax.report.tables.section import Section
from pvjax.report.variants import Variant, best, shortlist

MAX_CELL_WIDTH = 32
MAX_SETTING_COLUMNS = 6
_RECIPE_KEYS = (
    "model.name",
    "model.pretrained",
    "model.freeze",
    "train.optimizer",
    "train.learning_rate",
    "train.schedule",
    "train.weight_decay",
    "train.epochs",
    "train.steps",
    "train.batch_size",
)


class Listing:
    """The rows that all tables of one sweep share, so that a reader can tell what each variant is.

    A setting that varies is left to the variants' names if they spell it out. Otherwise it gets a
    column if it suits one, and else a line in the legend.

    Attributes:
        variants: All variants of the sweep.
        shown: Those that get a row.
        columns: The keys of the settings that get a column.
        legend: Sentences with the other settings that vary, and the recipe that all share.
    """

    def __init__(self, results: Results, variants: Sequence[Variant], max_rows: float) -> None:
        self.variants = variants
        self.shown = shortlist(variants, results.reference, max_rows)
        self._best = {leader.name for leader in best(variants)} if len(variants) > 1 else set()

        # Find the settings that vary. Ensembles have none of their own.
        trained = [variant for variant in variants if not variant.is_ensemble]
        trials = [variant.trials[0] for variant in trained]
        swept_keys = [*results.axes, *results.tune]
        values = varying(trials, swept_keys)
        for key in results.tune:
            values[key] = [value_of(trial, key) for trial in trials]
        self._short_names = short_names([*_RECIPE_KEYS, *values])
        self._texts: dict[str, dict[str, str]] = {}  # By key, and then by variant.
        for key, column in values.items():
            names = [variant.name for variant in trained]
            self._texts[key] = dict(zip(names, map(value_text, column), strict=True))

        # Without a finished run, validation has chosen none of a variant's tuned values.
        for variant in trained:
            if not variant.done:
                for key in results.tune:
                    self._texts[key][variant.name] = MISSING

        # Swept settings always get a column, and others while there is room.
        unnamed = [key for key in values if not self._is_in_the_names(key)]
        swept = [key for key in unnamed if key in swept_keys]
        suitable = [key for key in unnamed if self._suits_a_column(key)]
        with_column = swept + suitable[: max(0, MAX_SETTING_COLUMNS - len(swept))]
        self.columns = [key for key in unnamed if key in with_column]

        self.legend: list[str] = []
        if trained:
            references = references_of(results)
            base = next((v for v in trained if v.name in references), trained[0])
            self.legend = self._legend(base, [key for key in unnamed if key not in with_column])

    def section(
        self,
        key: str,
        title: str,
        columns: list[str],
        rows: Mapping[str, list[list[str]]],
        notes: list[str],
        label_columns: int = 0,
        is_detail: bool = False,
    ) -> Section:
        """Make a table in which each row starts with its variant's label and settings.

        Args:
            key: The table's name in file names.
            title: Its heading.
            columns: The names of the columns that follow the settings.
            rows: For each variant's name, its rows of cells in those columns.
            notes: The notes below the table.
            label_columns: How many of `columns` hold text that names the row.
            is_detail: Whether the table comes last on the page, and not in the terminal.
        """
        header = ["Variant", *(self._short_names[setting] for setting in self.columns), *columns]
        table: list[list[str]] = []
        bold_rows = []
        for variant in self.shown:
            settings = [self._texts[setting].get(variant.name, "") for setting in self.columns]
            for cells in rows.get(variant.name, ()):
                if variant.name in self._best:
                    bold_rows.append(len(table))
                table.append([variant.label, *settings, *cells])
        if len(self.shown) < len(self.variants):
            cut = f"Of {len(self.variants):,} variants, the best by validation; results.md has all."
            notes = [cut, *notes]
        label_columns += 1 + len(self.columns)
        return Section(title, header, table, notes, label_columns, is_detail, key, bold_rows)

    def _is_in_the_names(self, key: str) -> bool:
        """Tell whether every variant's name gives this setting, as `depth=3` or as its value."""
        prefixes = f"{self._short_names[key]}=", f"{key}="
        for name, text in self._texts[key].items():
            if not any(word == text or word.startswith(prefixes) for word in name.split(",")):
                return False
        return True

    def _suits_a_column(self, key: str) -> bool:
        """Tell whether a setting has several values, all short. Two are better told in words."""
        texts = set(self._texts[key].values())
        return len(texts) > 2 and max(map(len, texts)) <= MAX_CELL_WIDTH

    def _legend(self, base: Variant, keys: list[str]) -> list[str]:
        """Say how each variant differs from `base` in these keys, and then give base's recipe."""
        lines = []
        for variant in self.shown:
            changes = {}
            for key in keys:
                text = self._texts[key].get(variant.name)
                if text and text != self._texts[key][base.name]:
                    changes[key] = text
            if changes:
                # The points of a grid share the line of the named variant that they extend.
                words = [word for word in variant.label.split(",") if "=" not in word]
                lines.append(f"{','.join(words) or variant.label}: {self._assignments(changes)}.")
        lines = list(dict.fromkeys(lines))

        recipe = {}
        for key in [key for key in _RECIPE_KEYS if key not in self._texts] + keys:
            value = value_of(base.trials[0], key)
            if value not in (None, ()):
                recipe[key] = value_text(value)
        if "train.steps" in recipe:  # The epochs then only space the validations.
            recipe.pop("train.epochs", None)
        if recipe:
            lines.append(f"{'Otherwise' if lines else 'Recipe'}: {self._assignments(recipe)}.")
        return lines

    def _assignments(self, texts: Mapping[str, str]) -> str:
        """Write settings as `depth = 3; optimizer = sgd`."""
        return "; ".join(f"{self._short_names[key]} = {text}" for key, text in texts.items())
