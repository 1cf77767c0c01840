"""A functional ANOVA of a metric over a sweep's points (Hutter et al., 2014), by least squares:

    y = mean + Σ fᵢ(xᵢ) + Σ fᵢⱼ(xᵢ, xⱼ) + noise

Each fᵢ is a spline, or a value for each choice. A pair enters only if an F-test asks for it. A
term's share is its variance, less what noise alone would give it, over the sum of all variances.
Being linear in y, the fit is repeated on a thousand resamples at no cost, which a forest or a
Gaussian process would not allow.
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self

import einops
import numpy as np
from scipy import linalg, special
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.preprocessing import SplineTransformer

from pvjax.report.intervals import ALPHA, ROUNDING
from pvjax.report.results import Effect, Share
from pvjax.report.settings import is_number, on_log_scale

FOLDS = 10
MOST_PAIRS = 5
CURVE_POINTS = 33
LEAST_FREEDOM = 2
"""Degrees of freedom that the fit must leave for the noise."""
_TINY = ROUNDING**2


class Factor:
    """A setting's value at each point, as an index into its distinct `levels`."""

    def __init__(self, key: str, values: Sequence[Hashable]) -> None:
        self.key, self.numeric = key, all(map(is_number, values))
        self.levels: list[Any] = list(dict.fromkeys(values))
        if self.numeric:
            self.levels.sort()
        places = {level: place for place, level in enumerate(self.levels)}
        self.index = np.array([places[value] for value in values])

    def width(self, flexibility: int) -> int:
        return min(len(self.levels) - 1, flexibility) if self.numeric else len(self.levels) - 1

    def basis(self, flexibility: int) -> np.ndarray:
        """A row for each level, with a mean of zero over the points."""
        if (width := self.width(flexibility)) == len(self.levels) - 1:
            basis = np.eye(len(self.levels))[:, 1:]
        else:
            x, degree = np.array(self.levels, float)[:, None], min(width, 3)
            splines = SplineTransformer(
                width - degree + 2, degree, knots="quantile", include_bias=False
            )
            basis = splines.fit_transform(np.log(x) if on_log_scale(self.levels) else x)
        return basis - basis[self.index].mean(0)


class Analysis(NamedTuple):
    factors: list[Share]
    interactions: list[Share]
    effects: dict[str, Effect]
    r2: float
    unexplained: float


def decompose(factors: Sequence[Factor], resamples: np.ndarray) -> Analysis | None:
    """`resamples` has a row for each point: its metric, and then that on resampled test images.

    None if the points are too few to tell the factors apart.
    """
    y = resamples[:, 0]
    if (flexibility := _flexibility(factors, len(y))) is None:
        return None
    bases = [factor.basis(flexibility) for factor in factors]
    blocks = {f.key: basis[f.index] for f, basis in zip(factors, bases, strict=True)}
    if np.linalg.matrix_rank(mains := np.hstack(list(blocks.values()))) < mains.shape[1]:
        return None
    coarse = {factor.key: factor.basis(min(flexibility, 2))[factor.index] for factor in factors}
    for a, b in itertools.combinations(coarse, 2):
        product = einops.einsum(coarse[a], coarse[b], "n a, n b -> n a b").reshape(len(y), -1)
        blocks[f"{a} × {b}"] = product - product.mean(0)
    x = np.hstack(list(blocks.values()))
    owners = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks.values()])

    surrogate = _Surrogate(owners, len(factors))
    folds = KFold(min(FOLDS, len(y)), shuffle=True, random_state=0)
    error = np.mean((y - cross_val_predict(surrogate, x, y, cv=folds)) ** 2)
    kept = surrogate.fit(x, y).kept_
    fit = _Fit(x[:, kept], owners[kept], resamples)
    shares, unexplained = fit.shares(list(blocks))
    return Analysis(
        sorted(shares[: len(factors)], key=lambda found: -found.share),
        sorted(shares[len(factors) :], key=lambda found: -found.share),
        {f.key: fit.effect(term, f, bases[term]) for term, f in enumerate(factors)},
        float(1 - error / y.var()) if y.std() > ROUNDING else 0.0,
        unexplained,
    )


def _flexibility(factors: Sequence[Factor], points: int) -> int | None:
    """The columns of a curve. It may bend more than once only with three points to a column."""
    for flexibility in range(max(4, round(math.cbrt(points))), 0, -1):
        columns = sum(factor.width(flexibility) for factor in factors)
        if columns <= (points / 3 if flexibility > 2 else points - 1 - LEAST_FREEDOM):
            return flexibility
    return None


class _Surrogate(RegressorMixin, BaseEstimator):
    """Column j belongs to the term `owners[j]`. The first `mains` terms are always kept.

    The choice of pairs is part of `fit`, so that cross-validation pays for it.
    """

    def __init__(self, owners: np.ndarray, mains: int) -> None:
        self.owners, self.mains = owners, mains

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        self.kept_, pairs = self.owners < self.mains, range(self.mains, self.owners.max() + 1)
        for _ in range(min(MOST_PAIRS, len(pairs))):
            span = linalg.orth(np.c_[np.ones(len(y)), x[:, self.kept_]])
            x_left, y_left = (z - span @ (span.T @ z) for z in (x, y))
            freedom = len(y) - span.shape[1]
            p, pair = min((_f_test(x_left[:, self.owners == t], y_left, freedom), t) for t in pairs)
            if p > ALPHA / len(pairs):
                break
            self.kept_ |= self.owners == pair
        self.linear_ = LinearRegression().fit(x[:, self.kept_], y)
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.linear_.predict(x[:, self.kept_])


def _f_test(x: np.ndarray, y: np.ndarray, freedom: int) -> float:
    """The p-value of more columns. 1 if the terms so far already hold some of them."""
    span, sizes, _ = np.linalg.svd(x, full_matrices=False)
    left, gain = freedom - x.shape[1], np.sum((span.T @ y) ** 2)
    if left < LEAST_FREEDOM or sizes.min() < 1e-8 or gain < _TINY:
        return 1.0
    noise = max(y @ y - gain, _TINY) / left
    return float(special.fdtrc(x.shape[1], left, gain / x.shape[1] / noise))


class _Fit:
    """The chosen terms, fitted to the measured metric and to draws of its noise.

    A draw is a resample of the test images, which all points share, plus as much of the residuals
    under random weights (a wild bootstrap) as the test images leave unexplained.
    """

    def __init__(self, x: np.ndarray, owners: np.ndarray, resamples: np.ndarray) -> None:
        self.x, self.owners, self.y = x, owners, resamples[:, :1]
        self.span = linalg.orth(np.c_[np.ones(len(x)), x])
        self.freedom = len(x) - self.span.shape[1]
        self.weights, self.variance = self._weights(self.y), self._residual_variance(self.y)[0]

        rng, images = np.random.default_rng(0), resamples[:, 1:] - self.y
        squares = (self.y - self.span @ (self.span.T @ self.y)) ** 2
        room = 1 - np.sum(self.span**2, 1, keepdims=True)
        # A point that the fit passes through says nothing of its own noise, and borrows.
        variances = (squares + self.variance / 4) / (room + 1 / 4)
        variances *= max(0, 1 - self._residual_variance(images).mean() / (self.variance + _TINY))
        self.noise = images + np.sqrt(variances) * rng.normal(size=images.shape)
        self.moves = self._weights(self.noise)
        # The size of the noise is itself an estimate: this scale turns a normal into Student's t.
        self.doubt = np.sqrt(self.freedom / rng.chisquare(self.freedom, images.shape[1]))

    def shares(self, keys: list[str]) -> tuple[list[Share], float]:
        """Each term's, and the fraction that is left. Draws start from terms of the true size."""
        terms, raw = np.unique(self.owners), self._variances(self.weights)
        bias = self._variances(self.moves).mean(1, keepdims=True)
        true = np.where(raw - bias > _TINY, raw - bias, 0)
        shrunk = self.weights * np.sqrt(true / (raw + _TINY))[np.searchsorted(terms, self.owners)]
        drawn = np.maximum(self._variances(shrunk + self.moves * self.doubt) - bias, 0)
        left = self._residual_variance(self.noise)
        left *= self.variance / (left.mean() + _TINY)
        total = true.sum() + self.variance + _TINY
        ends = _ends(drawn / (drawn.sum(0) + left * self.doubt**2 + _TINY))
        return [
            Share(key=keys[term], share=share, low=min(low, share), high=max(high, share))
            for term, share, low, high in zip(terms, true[:, 0] / total, *ends, strict=True)
        ], float(1 - true.sum() / total)

    def effect(self, term: int, factor: Factor, basis: np.ndarray) -> Effect:
        """The band is that of the curve's shape: it leaves out a shift of all points alike."""
        rows = np.unique(np.linspace(0, len(basis) - 1, CURVE_POINTS).round().astype(int))
        rows = rows if factor.numeric else np.arange(len(basis))
        own = self.owners == term
        mean = self.y.mean() + basis[rows] @ self.weights[own]
        low, high = _ends(mean + basis[rows] @ self.moves[own] * self.doubt)
        values = [factor.levels[row] for row in rows]
        return Effect(values=values, mean=list(mean[:, 0]), low=list(low), high=list(high))

    def _weights(self, y: np.ndarray) -> np.ndarray:
        return LinearRegression().fit(self.x, y).coef_.T

    def _variances(self, weights: np.ndarray) -> np.ndarray:
        """Of each term over the points, for each column of weights."""
        terms = (self.owners == term for term in np.unique(self.owners))
        return np.array([np.mean((self.x[:, own] @ weights[own]) ** 2, 0) for own in terms])

    def _residual_variance(self, y: np.ndarray) -> np.ndarray:
        return np.sum((y - self.span @ (self.span.T @ y)) ** 2, 0) / self.freedom


def _ends(draws: np.ndarray) -> np.ndarray:
    return np.quantile(draws, [ALPHA / 2, 1 - ALPHA / 2], axis=-1)
