"""How a table names its variants: a label, columns of settings, and notes for the other ones."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pvjax.report.results import Results
from pvjax.report.section import Section
from pvjax.report.settings import short_names, value_of, value_text, varying
from pvjax.report.variants import Variant, best, shortlist

WIDEST_CELL = 32
_RECIPE = (
    *("model.name", "model.pretrained", "model.freeze", "train.optimizer", "train.learning_rate"),
    *("train.schedule", "train.weight_decay", "train.epochs", "train.batch_size"),
)


class Listing:
    """The `shown` variants, `most` at most. `legend` says what the columns of settings do not."""

    def __init__(self, results: Results, variants: Sequence[Variant], most: float) -> None:
        self.variants, self.shown = variants, shortlist(variants, results.reference, most)
        self._best = {variant.name for variant in best(variants)} if len(variants) > 1 else set()
        single = [variant for variant in variants if not variant.trials[0].members]
        values = varying([variant.trials[0] for variant in single], [*results.axes, *results.tune])
        values |= {key: [value_of(v.trials[0], key) for v in single] for key in results.tune}
        self._short = short_names([*_RECIPE, *values])
        self._texts = {
            key: {v.name: value_text(value) for v, value in zip(single, own, strict=True)}
            for key, own in values.items()
        }
        unsaid = [key for key in values if not self._is_in_the_names(key)]
        listed = [key for key in unsaid if self._suits_a_column(key)]
        axes = [key for key in unsaid if key in (*results.axes, *results.tune)]
        self.columns = [key for key in unsaid if key in axes or key in listed[: 6 - len(axes)]]
        rest = [key for key in unsaid if key not in self.columns]
        base = next((v for v in single if v.name == results.reference), next(iter(single), None))
        self.legend = list(self._legend(base, rest)) if base else []

    def section(
        self,
        key: str,
        title: str,
        columns: list[str],
        rows: Mapping[str, list[list[str]]],
        notes: list[str],
        labels: int = 0,
        **fields: Any,
    ) -> Section:
        """`rows` holds those of each variant, by its name. Their first `labels` cells are text."""
        listed = [(variant, row) for variant in self.shown for row in rows.get(variant.name, ())]
        if len(self.shown) < len(self.variants):
            cut = f"Of {len(self.variants):,} variants, the best by validation; results.md has all."
            notes = [cut, *notes]
        return Section(
            title,
            ["Variant", *map(self._short.__getitem__, self.columns), *columns],
            [
                [v.label, *(self._texts[key].get(v.name, "") for key in self.columns), *row]
                for v, row in listed
            ],
            notes,
            1 + len(self.columns) + labels,
            key=key,
            best=[i for i, (variant, _) in enumerate(listed) if variant.name in self._best],
            **fields,
        )

    def _is_in_the_names(self, key: str) -> bool:
        starts = f"{self._short[key]}=", f"{key}="
        return all(
            any(word == text or word.startswith(starts) for word in name.split(","))
            for name, text in self._texts[key].items()
        )

    def _suits_a_column(self, key: str) -> bool:
        texts = set(self._texts[key].values())
        return len(texts) > 2 and max(map(len, texts)) <= WIDEST_CELL

    def _legend(self, base: Variant, keys: list[str]) -> Iterator[str]:
        """How each variant differs from `base` in these keys, and then the recipe of all."""
        lines: dict[str, None] = {}
        for variant in self.shown:
            texts = {key: self._texts[key].get(variant.name) for key in keys}
            own = {k: t for k, t in texts.items() if t and t != self._texts[k][base.name]}
            if own:
                named = [word for word in variant.label.split(",") if "=" not in word]
                lines[f"{','.join(named) or variant.label}: {self._assignments(own)}."] = None
        yield from lines
        shared = [key for key in _RECIPE if key not in self._texts] + keys
        values = {key: value_of(base.trials[0], key) for key in shared}
        recipe = {key: value_text(x) for key, x in values.items() if x not in (None, ())}
        if recipe:
            yield f"{'Otherwise' if lines else 'Recipe'}: {self._assignments(recipe)}."

    def _assignments(self, texts: Mapping[str, str]) -> str:
        return "; ".join(f"{self._short[key]} = {text}" for key, text in texts.items())
