"""Warn where the rows are plainly not independent draws from a normal law, in a way that changes the answer."""

import math
from collections.abc import Callable

import numpy as np

from ...support.dtypes import Array
from ...support.messages import listing, pair_name, warn
from ...support.warning_classes import DataWarning
from .forms import Data
from .residuals import Residuals, normal_scores, pairwise_correlations

__all__ = ["check_assumptions"]

# A sample of this many rows shows all that matters, and costs little beside a fit.
_SAMPLE = 5000
_MIN_ROWS = 8
# The ranks' correlation may differ from the plain one by this much, or by this many standard errors.
_MAX_SHIFT, _MAX_SHIFT_ERRORS = 0.05, 1.5
_MAX_WIDENING = 1.3
# Neighbouring rows may correlate by this many standard errors, or so that the product for a pair is this.
_MAX_LAG_ERRORS, _MAX_LAG_PRODUCT = 4.0, 0.15
# How many of the worst pairs are looked at one by one.
_EXAMINED = 20


def check_assumptions(data: Data, residuals: Residuals, row_name: Callable[[int], str]) -> None:
    if len(residuals.continuous) < 2:
        return
    rows = _Rows(data, residuals, row_name)
    if not data.account.has_ranks:
        rows.check_skew()
    rows.check_tails()
    rows.check_neighbours()


def _fisher(correlations: Array) -> Array:
    return np.arctanh(np.clip(correlations, -1 + 1e-12, 1 - 1e-12))


def _is_shifted(plain: Array, ranked: Array, counts: Array, num_pairs: int) -> Array:
    """Return where ranks change a correlation beyond chance, which is larger with few rows or a strong correlation."""
    counts, strongest = counts.clip(min=4), np.maximum(abs(plain), abs(ranked)).clip(max=1)
    errors = abs(_fisher(plain) - _fisher(ranked)) * np.sqrt(counts - 3) * np.sqrt(1 - strongest**2).clip(min=0.1)
    by_chance = (5.5 + math.log(max(num_pairs, 1))) / np.sqrt(counts)
    return (abs(plain - ranked) > _MAX_SHIFT) & (errors > np.maximum(_MAX_SHIFT_ERRORS, by_chance))


def _widening(pair: Array) -> float:
    """Return the standard error of a pair's correlation, over that which the normal law gives it."""
    x, y = (pair - pair.mean(1, keepdims=True)) / pair.std(1, keepdims=True).clip(min=1e-12)
    r = (x * y).mean()
    return float((x * y - r * (x**2 + y**2) / 2).std() / max(1 - r**2, 1e-12))


class _Rows:
    """The continuous variables' residuals, on a sample of the rows if there are very many."""

    def __init__(self, data: Data, residuals: Residuals, row_name: Callable[[int], str]) -> None:
        self.data, self.residuals, self.row_name = data, residuals, row_name
        self.variables, design = residuals.continuous, residuals.design
        count = len(residuals.rows)
        self.sample = np.arange(count)
        if count > _SAMPLE:
            self.sample = np.sort(np.random.default_rng(0).choice(count, _SAMPLE, replace=False, shuffle=False))
        shares = 1 / count if design.clusters is None else 1 / np.bincount(design.clusters)[design.clusters]
        #: The share of each row's variance that centring in its cluster takes.
        self.own_shares = np.broadcast_to(shares, count)
        kept_shares = 1 - self.own_shares[self.sample]
        cells = np.ix_(np.array(self.variables, int), self.sample)
        self.is_seen = residuals.is_seen[cells] & (kept_shares > 0)
        self.columns = residuals.columns[cells] / np.sqrt(kept_shares.clip(min=1e-12)) * self.is_seen
        self.correlations, overlaps = pairwise_correlations(self.columns, self.is_seen)
        #: How many independent rows each pair has, in the sample.
        self.counts = np.minimum(overlaps, data.effective[np.ix_(self.variables, self.variables)])
        self.is_pair = np.tril(self.counts >= _MIN_ROWS, -1)

    def _worst(self, is_suspect: Array, sizes: Array) -> list[tuple[int, int]]:
        pairs = np.argwhere(is_suspect & self.is_pair)
        return [(i, j) for i, j in pairs[np.argsort(-sizes[tuple(pairs.T)], kind="stable")].tolist()]

    def _name(self, i: int, j: int) -> str:
        return pair_name(self.variables[i], self.variables[j], self.data.names, width=40)

    def _pair(self, i: int, j: int) -> Array:
        return self.columns[[i, j]][:, self.is_seen[i] & self.is_seen[j]]

    def check_skew(self) -> None:
        scores = np.array([normal_scores(column) for column in np.where(self.is_seen, self.columns, np.nan)])
        ranked, _ = pairwise_correlations(np.nan_to_num(scores), self.is_seen)
        plain = self.correlations
        if len(self.sample) < len(self.residuals.rows):  # an outlier may be among the other rows
            plain = self.data.correlations[np.ix_(self.variables, self.variables)]
        is_shifted = _is_shifted(plain, ranked, self.counts, self.is_pair.sum())
        if len(self.sample) < len(self.residuals.rows):  # the two must differ by more than a sample's own error
            is_shifted &= abs(plain - ranked) > _MAX_SHIFT + 2 * (1 - plain**2) / np.sqrt(self.counts.clip(min=1))
        pairs = self._worst(is_shifted, abs(plain - ranked))
        if not pairs:
            return
        found = [f"{self._name(i, j)} is {plain[i, j]:.2f}, but {ranked[i, j]:.2f} by ranks" for i, j in pairs]
        (i, j), remedy = pairs[0], "Pass ranks=True"
        row, without = self._without_farthest(i, j)
        if abs(without - ranked[i, j]) < abs(plain[i, j] - ranked[i, j]) / 2:
            found[0] += f", and {without:.2f} without {self.row_name(row)}"
            remedy = "Look at that row, or pass ranks=True"
        warn(
            f"skew or outliers move the answer: {listing(found)}. The model takes the rows to be normal. {remedy}",
            DataWarning,
        )

    def _without_farthest(self, i: int, j: int) -> tuple[int, float]:
        """Return the row that lies farthest out in a pair, and the correlation of the others."""
        both = [self.variables[i], self.variables[j]]
        rows = np.flatnonzero(self.residuals.is_seen[both].all(0))
        pair = self.residuals.columns[both][:, rows]
        farthest = int((pair**2).sum(0).argmax())
        others = np.delete(pair, farthest, axis=1)
        correlations, _ = pairwise_correlations(others, np.ones(others.shape, bool))
        return int(self.residuals.rows[rows[farthest]]), float(correlations[0, 1])

    def check_tails(self) -> None:
        """Warn of heavy tails. Moments pick the suspect pairs, and each is then worked out on its own rows."""
        z, seen, r = self.columns, self.is_seen.astype(float), self.correlations
        z = z / np.sqrt(((z**2).sum(1) / seen.sum(1).clip(min=1)).clip(min=1e-12))[:, None]
        squares, overlaps = z * z, (seen @ seen.T).clip(min=1)
        mixed, lopsided, fourth = squares @ squares.T, (squares * z) @ z.T, (squares * squares) @ seen.T
        variances = (mixed - r * (lopsided + lopsided.T) + r**2 / 4 * (fourth + fourth.T + 2 * mixed)) / overlaps
        rough = np.sqrt(variances.clip(min=0)) / (1 - r**2).clip(min=1e-12)
        allowance = 3.2 + math.sqrt(2 * math.log(max(self.is_pair.sum(), 1)))
        limits = np.maximum(_MAX_WIDENING, 1 + allowance / np.sqrt(self.counts.clip(min=1)))
        suspects = self._worst(rough > limits, rough)[:_EXAMINED]
        widenings = {pair: widening for pair in suspects if (widening := _widening(self._pair(*pair))) > limits[pair]}
        if not widenings:
            return
        found = [f"that of {self._name(*pair)} should be {size:.1f} times as wide" for pair, size in widenings.items()]
        remedy = "Use Student errors" if self.data.account.has_ranks else "Pass ranks=True, or use Student errors"
        worst = next(iter(widenings))
        pair = self._pair(*worst)
        farthest = int((pair**2).sum(0).argmax())
        if _widening(np.delete(pair, farthest, axis=1)) < _MAX_WIDENING:
            case = self.sample[self.is_seen[list(worst)].all(0)][farthest]
            found[0] += f", because of {self.row_name(int(self.residuals.rows[case]))}"
        warn(
            f"some intervals are too narrow, as the rows have heavier tails than the normal model allows: "
            f"{listing(found)}. {remedy}, as in the manual's recipes",
            DataWarning,
        )

    def check_neighbours(self) -> None:
        lags, counts = np.transpose([self._lag(j) for j in self.variables])
        is_plain = abs(lags) * np.sqrt(counts) > _MAX_LAG_ERRORS
        products = np.outer(lags, lags)
        pairs = self._worst(np.outer(is_plain, is_plain) & (products > _MAX_LAG_PRODUCT), products)
        if pairs:
            found = [f"{self._name(i, j)}, by {lags[j]:.2f} and {lags[i]:.2f}" for i, j in pairs]
            warn(
                f"neighbouring rows are alike: each row correlates with the next in {listing(found)}. The model takes "
                "rows to be independent, so its answer may be wrong and too sure. If they are repeated measures, pass "
                "within= with the column of people. If they are a time series, fit their differences. If the table is "
                "only sorted, ignore this warning",
                DataWarning,
            )

    def _lag(self, variable: int) -> tuple[float, float]:
        """Return a variable's lag-1 autocorrelation beyond what the controls cause, and how many pairs show it."""
        column, design = self.residuals.columns[variable], self.residuals.design
        is_seen = self.residuals.is_seen[variable]
        rows = self.sample[is_seen[self.sample]]
        if self.data.overlaps[variable, variable] == len(column):
            rows = rows[rows < len(column) - 1]
            later = rows + 1
        else:
            seen = np.flatnonzero(is_seen)
            rows = rows[rows < seen[-1]]
            later = seen[seen.searchsorted(rows) + 1]
        if len(rows) < _MIN_ROWS:
            return 0.0, 0.0
        # Residuals have the covariance I − H, where H projects onto the controls and the clusters.
        shared = (design.controls[:, rows] * design.controls[:, later]).sum(0) / len(column)
        if design.clusters is not None:
            shared += self.own_shares[rows] * (design.clusters[rows] == design.clusters[later])
        kept_share = 1 - design.spent / len(column)
        first, second = column[rows], column[later]
        size = math.sqrt((first @ first) * (second @ second)) or 1.0
        return first @ second / size + shared.mean() / kept_share, len(rows) * kept_share
