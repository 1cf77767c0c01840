"""Show in a dry run what a name such as `p007` stands for."""

from collections.abc import Sequence
from typing import Any

from pvjax.report.settings import setting_in, short_names, value_text
from pvjax.sweep.plan import Trial


def with_sampled_values(
    rows: Sequence[dict[str, Any]], trials: Sequence[Trial], keys: Sequence[str]
) -> list[dict[str, Any]]:
    """Add a column for each sampled setting to a dry run's table, right after the trial's name.

    Args:
        rows: The table.
        trials: The trial of each row.
        keys: The dotted keys of the sampled settings.
    """
    names = short_names(keys)
    extended = []
    for row, trial in zip(rows, trials, strict=True):
        sampled = {}
        for key, name in names.items():
            value = setting_in(trial.settings, key)
            column = key if name in row else name
            sampled[column] = value_text(value) if isinstance(value, tuple) else value
        extended.append({"name": row["name"]} | sampled | row)
    return extended
