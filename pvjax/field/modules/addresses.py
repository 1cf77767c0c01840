"""Number a plant's tables, rows and columns in the order in which a person would read a map.

Columns run along the plant's rows of tables, eastwards or else southwards. Rows run across them,
from the north or else from the west.
"""

from collections.abc import Sequence

import numpy as np

from pvjax.field.modules.identity import Table

Address = tuple[int, int]
"""A module's row and column in its table, both from 1."""


def assign_addresses(tables: list[Table], outlines: Sequence[np.ndarray]) -> list[Table]:
    """Sort tables into reading order, and replace their arbitrary cells with addresses.

    Args:
        tables: The result of `identity.match_modules`.
        outlines: For each frame, its outlines [N, 3, 2] on a map with north at the top.

    Returns:
        The same tables, sorted, with each module's `Address` as its key.
    """
    # Take each module's outline from its first view.
    table_outlines = []
    for table in tables:
        first_views = [views[0] for views in table.values()]
        table_outlines.append(np.array([outlines[frame][index] for frame, index in first_views]))
    across, along = _plant_axes(table_outlines)

    addressed, places = [], []
    for table, modules in zip(tables, table_outlines, strict=True):
        # Columns are counted along the side of a module that best follows the plant's rows.
        half_sides = modules[:, 1:].mean(axis=0)
        column_axis = int(
            np.argmax(np.abs(half_sides @ along) / np.linalg.norm(half_sides, axis=1))
        )
        row_axis = 1 - column_axis
        is_reversed = [half_sides[row_axis] @ across < 0, half_sides[column_axis] @ along < 0]
        cells = np.array(list(table))[:, [row_axis, column_axis]] * np.where(is_reversed, -1, 1)
        cells += 1 - cells.min(axis=0)
        addressed.append(dict(zip(map(tuple, cells.tolist()), table.values(), strict=True)))

        centre = modules[:, 0].mean(axis=0)
        depth = 2 * cells[:, 0].max() * np.linalg.norm(half_sides[row_axis])
        places.append((centre @ across, centre @ along, depth))

    # A table starts a new line if it is more than half its depth beyond the previous table.
    order = np.argsort([place[0] for place in places])
    distance_across, distance_along, depths = np.array(places)[order].T
    lines = np.cumsum(np.diff(distance_across, prepend=distance_across[0]) > depths / 2)
    return [addressed[index] for index in order[np.lexsort((distance_along, lines))]]


def _plant_axes(table_outlines: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the unit vectors across and along the tables, each pointing mostly east or south."""
    offsets = np.concatenate([each[:, 0] - each[:, 0].mean(axis=0) for each in table_outlines])
    principal_axes = np.linalg.eigh(offsets.T @ offsets)[1].T
    across, along = (axis * np.sign(axis[np.abs(axis).argmax()]) for axis in principal_axes)
    return across, along
