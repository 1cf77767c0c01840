"""A functional ANOVA of a metric over a sweep's points (Hutter et al., 2014), by least squares:

    y = mean + Σ fᵢ(xᵢ) + Σ fᵢⱼ(xᵢ, xⱼ) + noise

Each fᵢ has a value for each choice, or is a curve that is as flexible as the number of points
allows: a straight line if they are few, and a cubic spline if they are many. A pair fᵢⱼ, or a
bend in a straight line, enters only if an F-test asks for it. A term's share is its variance,
less what noise alone would give it, divided by the sum of all variances.

Points that ran on different folds or seeds get a further term, with a value for each such block.
It takes up what a block adds to all of its points, and is no part of any share.

The fit is linear in y, so it is repeated on a thousand resamples at no cost, which a forest or a
Gaussian process would not allow. It uses NumPy alone, since importing scikit-learn would add a
second to every launch.
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import einops
import numpy as np
from scipy import special

from pvjax.report.results import Effect, Share
from pvjax.report.settings import is_number, on_log_scale
from pvjax.report.stats.intervals import ALPHA, ROUNDING, student_t

CROSS_VALIDATION_FOLDS = 10
MAX_OPTIONAL_TERMS = 5
CURVE_POINTS = 33
POINTS_PER_COLUMN = 3
"""A fit gets curves in place of straight lines only with this many points for each column."""
MIN_RESIDUAL_DEGREES = 2
"""The degrees of freedom that a fit must leave, to estimate the noise."""
_TINY = ROUNDING**2
_BLOCKING_TERM = "the fold and seed"


class TooFewPoints(Exception):
    """The points cannot tell the settings apart. The message says why, as part of a sentence."""


class Factor:
    """One setting and its value at each point of a sweep.

    Attributes:
        key: The setting's dotted key.
        numeric: Whether all its values are numbers.
        levels: Its distinct values, in rising order if they are numbers.
        index: For each point, the position of its value in `levels`. `[points]`.
    """

    def __init__(self, key: str, values: Sequence[Hashable]) -> None:
        self.key = key
        self.numeric = all(map(is_number, values))
        self.levels: list[Any] = list(dict.fromkeys(values))
        if self.numeric:
            self.levels.sort()
        positions = {level: position for position, level in enumerate(self.levels)}
        self.index = np.array([positions[value] for value in values])

    def columns(self, flexibility: int) -> int:
        """Count the columns of its effect, if a curve may have `flexibility` of them."""
        return min(len(self.levels) - 1, flexibility) if self.numeric else len(self.levels) - 1

    def basis(self, flexibility: int) -> np.ndarray:
        """Return the functions from which its effect is built, as `[levels, columns]`.

        Each has a mean of zero over the points. For numbers, the first is a straight line and
        the second a parabola.
        """
        columns = self.columns(flexibility)
        if self.numeric:
            x = np.log(self.levels) if on_log_scale(self.levels) else np.array(self.levels, float)
            x = 2 * (x - x[0]) / np.ptp(x) - 1
            # A cubic spline is a cubic, plus a cubic that starts at each inner knot.
            functions = [x**power for power in range(1, min(columns, 3) + 1)]
            for knot in np.quantile(x, np.linspace(0, 1, max(columns - 1, 2))[1:-1]):
                functions.append(np.maximum(x - knot, 0) ** 3)
            basis = np.stack(functions, axis=1)
        else:
            basis = np.eye(len(self.levels))[:, 1:]
        basis = basis - basis[self.index].mean(0)
        return basis / basis[self.index].std(0)


@dataclass(frozen=True)
class Blocking:
    """The blocks of a sweep in which each point ran on one fold of several.

    Attributes:
        labels: A label for each point, which is equal for points with the same fold and seeds.
        folds: The number of folds. The shares are those that a mean over all of them would have.
    """

    labels: Sequence[Hashable]
    folds: int


@dataclass(frozen=True)
class Analysis:
    """What the surrogate found.

    Attributes:
        factors: Each setting's share of the variance, largest first.
        interactions: The same for the pairs that entered the fit.
        effects: Each setting's curve, by its key.
        r2: The cross-validated R². At zero or below, the fit predicts nothing.
        unexplained: The fraction of the variance that no term explains.
    """

    factors: list[Share]
    interactions: list[Share]
    effects: dict[str, Effect]
    r2: float
    unexplained: float


@dataclass(frozen=True)
class _Columns:
    """Columns `[points, columns]` that enter the fit together, as part of the named term."""

    term: str
    columns: np.ndarray


def decompose(
    factors: Sequence[Factor],
    resamples: np.ndarray,
    repeats: Sequence[np.ndarray] = (),
    blocking: Blocking | None = None,
) -> Analysis:
    """Split a metric's variance over the points of a sweep among the settings.

    Args:
        factors: The settings that vary.
        resamples: Each point's metric, and then that metric on each resample of the test images.
            `[points, 1 + resamples]`.
        repeats: The metric by seed `[points, seeds]` and by fold `[points, folds]`. The trials of
            one seed share their luck, so an effect counts only as far as the seeds agree on it.
        blocking: Give it if the points did not all run on the same folds and seeds.

    Raises:
        TooFewPoints: If the points cannot tell the settings apart.
    """
    y = resamples[:, 0]
    blocks = Factor(_BLOCKING_TERM, blocking.labels if blocking else [()] * len(y))
    nuisance = []
    if len(blocks.levels) > 1:
        nuisance.append(_Columns(blocks.key, blocks.basis(len(blocks.levels))[blocks.index]))

    flexibility = _flexibility(factors, len(y), len(blocks.levels))
    required = nuisance + [_Columns(f.key, f.basis(flexibility)[f.index]) for f in factors]
    _refuse_confounded(required)
    optional = _optional_columns(factors, flexibility)

    chosen = _select(required, optional, y, np.arange(len(y)))
    fit = _Fit(chosen, resamples, blocks.index, blocking.folds if blocking else 1)
    shares = sorted(fit.shares(repeats), key=lambda term: -term.share)
    keys = [factor.key for factor in factors]
    return Analysis(
        factors=[term for term in shares if term.key in keys],
        interactions=[term for term in shares if term.key not in keys],
        effects={factor.key: fit.effect(factor) for factor in factors},
        r2=_cross_validated_r2(required, optional, y, nuisance),
        unexplained=1 - sum(term.share for term in shares),
    )


def _flexibility(factors: Sequence[Factor], points: int, blocks: int) -> int:
    """Choose how many columns a numeric setting's curve gets. One column is a straight line."""
    for flexibility in range(max(4, round(math.cbrt(points))), 1, -1):
        columns = sum(factor.columns(flexibility) for factor in factors)
        if columns * POINTS_PER_COLUMN <= points - (blocks - 1):
            return flexibility
    needed = blocks + sum(factor.columns(1) for factor in factors) + MIN_RESIDUAL_DEGREES
    if points < needed:
        raise TooFewPoints(f"these settings need at least {needed} variants, and have {points}")
    return 1


def _refuse_confounded(pieces: Sequence[_Columns]) -> None:
    """Raise `TooFewPoints` if a setting's columns follow from those of the settings before it."""
    for count in range(2, len(pieces) + 1):
        x = _design(pieces[:count])
        if np.linalg.matrix_rank(x) < x.shape[1]:
            raise TooFewPoints(f"{pieces[count - 1].term} only changes together with others")


def _optional_columns(factors: Sequence[Factor], flexibility: int) -> list[_Columns]:
    """List what may join the fit: a bend in each straight line, and each pair of settings."""
    pieces = []
    for factor in factors:
        if factor.columns(2) > factor.columns(flexibility):
            pieces.append(_Columns(factor.key, factor.basis(2)[factor.index, 1:]))
    coarse = {f.key: f.basis(min(flexibility, 2))[f.index] for f in factors}
    for a, b in itertools.combinations(coarse, 2):
        products = einops.einsum(coarse[a], coarse[b], "n a, n b -> n a b")
        products = einops.rearrange(products, "n a b -> n (a b)")
        pieces.append(_Columns(f"{a} × {b}", products - products.mean(0)))
    return pieces


def _select(
    required: Sequence[_Columns], optional: Sequence[_Columns], y: np.ndarray, rows: np.ndarray
) -> list[_Columns]:
    """Add the best optional columns while they pass an F-test on the points in `rows`."""
    chosen = list(required)
    for _ in range(min(MAX_OPTIONAL_TERMS, len(optional))):
        span = _orthonormal(_design(chosen)[rows])
        residuals, degrees = _residuals(span, y[rows]), len(rows) - span.shape[1]
        p_values = []
        for piece in optional:
            p_values.append(_f_test(_residuals(span, piece.columns[rows]), residuals, degrees))
        if min(p_values) > ALPHA / len(optional):
            break
        chosen.append(optional[int(np.argmin(p_values))])
    return chosen


def _f_test(x: np.ndarray, y: np.ndarray, degrees: int) -> float:
    """Return the p-value of explaining `y` with `x`, or 1 if the fit already holds any of `x`."""
    span, singular_values, _ = np.linalg.svd(x, full_matrices=False)
    degrees_left = degrees - x.shape[1]
    explained = np.sum((span.T @ y) ** 2)
    if degrees_left < MIN_RESIDUAL_DEGREES or singular_values.min() < 1e-8 or explained < _TINY:
        return 1.0
    noise = max(y @ y - explained, _TINY) / degrees_left
    return float(special.fdtrc(x.shape[1], degrees_left, explained / x.shape[1] / noise))


def _cross_validated_r2(
    required: Sequence[_Columns],
    optional: Sequence[_Columns],
    y: np.ndarray,
    nuisance: Sequence[_Columns],
) -> float:
    """Score predictions of held-out points, against the variance that `nuisance` leaves in `y`."""
    baseline = _held_out_error(nuisance, [], y) if nuisance else y.var()
    if baseline <= _TINY:
        return 0.0
    return float(1 - _held_out_error(required, optional, y) / baseline)


def _held_out_error(
    required: Sequence[_Columns], optional: Sequence[_Columns], y: np.ndarray
) -> float:
    """Return the mean squared error. Each fold selects its own columns, and pays for it."""
    order = np.random.default_rng(0).permutation(len(y))
    predictions = np.zeros_like(y)
    for held_out in np.array_split(order, min(CROSS_VALIDATION_FOLDS, len(y))):
        rows = np.setdiff1d(order, held_out)
        x = _design(_select(required, optional, y, rows))
        # Centred, so that a level which is absent from `rows` is predicted as the mean.
        weights = np.linalg.lstsq(x[rows], y[rows] - y[rows].mean(), rcond=None)[0]
        predictions[held_out] = y[rows].mean() + x[held_out] @ weights
    return float(np.mean((y - predictions) ** 2))


class _Fit:
    """The chosen terms, fitted to the measured metric and to draws of its noise.

    A draw is a resample of the test images, which all points share, plus as much of the residuals
    under random weights (a wild bootstrap) as the test images leave unexplained.

    Args:
        pieces: The columns of the fit.
        resamples: As for `decompose`.
        blocks: For each point, a number that it shares with those of the same fold and seeds.
        folds: Each point was tested on one of this many parts of the images.
    """

    def __init__(
        self, pieces: Sequence[_Columns], resamples: np.ndarray, blocks: np.ndarray, folds: int
    ) -> None:
        self.blocks, self.folds = blocks, folds
        self.x, self.y = _design(pieces), resamples[:, :1]
        self.span = _orthonormal(self.x)
        self.degrees = len(self.x) - self.span.shape[1]
        self.solver = np.linalg.pinv(self.x)
        self.weights = self.solver @ self.y
        self.residual_variance = self._residual_variances(self.y)[0]

        # The columns of `x` that belong to each term. Column 0 is the constant.
        self.columns_of: dict[str, list[int]] = {}
        start = 1
        for piece in pieces:
            stop = start + piece.columns.shape[1]
            self.columns_of.setdefault(piece.term, []).extend(range(start, stop))
            start = stop
        self.columns_of.pop(_BLOCKING_TERM, None)

        rng = np.random.default_rng(0)
        image_noise = resamples[:, 1:] - self.y
        self.variance_from_images = self._residual_variances(image_noise).mean()
        self.noise = self._draw_noise(image_noise, rng)
        # The size of the noise is itself an estimate. This factor turns a normal into Student's t.
        self.t_scale = np.sqrt(self.degrees / rng.chisquare(self.degrees, self.noise.shape[1]))
        self.weight_noise = self.solver @ self.noise

    def shares(self, repeats: Sequence[np.ndarray]) -> list[Share]:
        """Estimate each term's share of the variance, with a 95% interval."""
        # Noise alone gives every term some variance, which is taken off.
        fitted = self._term_variances(self.weights)[:, 0]
        bias = self._term_variances(self.weight_noise).mean(1)
        variances = np.where(fitted - bias > _TINY, fitted - bias, 0)
        total = variances.sum() + self._over_all_folds(self.residual_variance) + _TINY

        # Repeat the estimate on each draw of noise, starting from terms of that corrected size.
        weights = self.weights.copy()
        for index, columns in enumerate(self.columns_of.values()):
            weights[columns] *= math.sqrt(variances[index] / (fitted[index] + _TINY))
        drawn = self._term_variances(weights + self.weight_noise * self.t_scale)
        drawn = np.maximum(drawn - bias[:, None], 0)
        unexplained = self._residual_variances(self.noise)
        unexplained *= self.residual_variance / (unexplained.mean() + _TINY)
        unexplained = self._over_all_folds(unexplained * self.t_scale**2)
        lows, highs = _interval(drawn / (drawn.sum(0) + unexplained + _TINY))

        # Widen each interval to the smallest and largest effect that the seeds and folds allow.
        shares = []
        for index, term in enumerate(self.columns_of):
            variance, others = variances[index], total - variances[index]
            sizes = [self._sizes_by_run(term, runs) for runs in repeats]
            margin = max(map(_margin_of_mean, [*sizes, self._sizes_by_block(term)]))
            smallest, largest = variance * max(0, 1 - margin) ** 2, variance * (1 + margin) ** 2
            low = min(lows[index], smallest / (smallest + others))
            high = max(highs[index], largest / (largest + others))
            shares.append(Share(key=term, share=variance / total, low=low, high=high))
        return shares

    def effect(self, factor: Factor) -> Effect:
        """Trace one setting's curve. Its band leaves out noise that shifts all points alike."""
        levels = np.arange(len(factor.levels))
        if factor.numeric:
            levels = np.unique(np.linspace(0, levels[-1], CURVE_POINTS).round().astype(int))
        columns = self.columns_of[factor.key]
        basis = factor.basis(len(columns))[levels]
        curve = self.y.mean() + basis @ self.weights[columns]
        low, high = _interval(curve + basis @ self.weight_noise[columns] * self.t_scale)
        values = [factor.levels[level] for level in levels]
        return Effect(values=values, mean=list(curve[:, 0]), low=list(low), high=list(high))

    def _over_all_folds(self, residual_variance: np.ndarray) -> np.ndarray:
        """Return what a residual variance would be if each point had been tested on all folds.

        The part that the test images explain shrinks with their number. The rest may be a fault
        of the fit, which would not, and so it is kept.
        """
        from_images = np.minimum(residual_variance, self.variance_from_images)
        return residual_variance - from_images * (1 - 1 / self.folds)

    def _sizes_by_run(self, term: str, runs: np.ndarray) -> np.ndarray:
        """Return a term's size in each column of `runs`, as a multiple of its mean size."""
        columns = self.columns_of[term]
        curves = self.x[:, columns] @ (self.solver @ runs)[columns]  # [points, runs]
        mean_curve = curves.mean(1)
        return mean_curve @ curves / (mean_curve @ mean_curve + _TINY)

    def _sizes_by_block(self, term: str) -> np.ndarray:
        """Likewise for each block of points with one fold, in which the term varies."""
        columns = self.columns_of[term]
        curve = (self.x[:, columns] @ self.weights[columns])[:, 0]
        residuals = _residuals(self.span, self.y)[:, 0]
        sizes = []
        for block in np.unique(self.blocks):
            members = self.blocks == block
            centred = curve[members] - curve[members].mean()
            if centred @ centred > _TINY:
                sizes.append(1 + centred @ residuals[members] / (centred @ centred))
        return np.array(sizes)

    def _draw_noise(self, image_noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Add each point's own noise to that of the test images. Both are `[points, draws]`."""
        squared_residuals = _residuals(self.span, self.y) ** 2
        one_minus_leverage = 1 - np.sum(self.span**2, axis=1, keepdims=True)
        # A point that the fit passes through says nothing of its noise, so all lean on the mean.
        prior = 1 / 4
        variances = (squared_residuals + prior * self.residual_variance) / (
            one_minus_leverage + prior
        )
        variances *= max(0, 1 - self.variance_from_images / (self.residual_variance + _TINY))
        return image_noise + np.sqrt(variances) * rng.normal(size=image_noise.shape)

    def _term_variances(self, weights: np.ndarray) -> np.ndarray:
        """Return each term's variance over the points, `[terms, n]`, for `[columns, n]` weights."""
        variances = []
        for columns in self.columns_of.values():
            variances.append(np.mean((self.x[:, columns] @ weights[columns]) ** 2, axis=0))
        return np.array(variances)

    def _residual_variances(self, y: np.ndarray) -> np.ndarray:
        """Return the variance that the fit leaves in each column of `y`."""
        return np.sum(_residuals(self.span, y) ** 2, axis=0) / self.degrees


def _margin_of_mean(sizes: np.ndarray) -> float:
    """Return the t margin of the mean of a term's sizes, or zero if there are fewer than two."""
    if len(sizes) < 2:
        return 0.0
    # Half of α, because the test of the other kinds of noise has its false alarms too.
    return student_t(len(sizes) - 1, ALPHA / 2) * float(sizes.std(ddof=1)) / math.sqrt(len(sizes))


def _design(pieces: Sequence[_Columns]) -> np.ndarray:
    """Join a constant column and the pieces' columns into one `[points, columns]` matrix."""
    constant = np.ones((len(pieces[0].columns), 1))
    return np.hstack([constant, *(piece.columns for piece in pieces)])


def _orthonormal(x: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the columns of `x`."""
    span, singular_values, _ = np.linalg.svd(x, full_matrices=False)
    return span[:, singular_values > 1e-10 * singular_values[0]]


def _residuals(span: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return what is left of `y` after a least-squares fit to the orthonormal `span`."""
    return y - span @ (span.T @ y)


def _interval(draws: np.ndarray) -> np.ndarray:
    """Return the two ends of the central 95% along the last axis."""
    return np.quantile(draws, [ALPHA / 2, 1 - ALPHA / 2], axis=-1)
