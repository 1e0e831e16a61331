"""How much of a result's variance one parameter explains, from the draws that were made anyway."""

from typing import Any

import numpy as np

_DRAWS_IN_A_BIN = 100
_MOST_BINS = 16


def explained_share(draws: Any, results: Any) -> float:
    """The first-order Sobol index, Var(E[result | parameter]) / Var(result).

    The inner mean is a straight line in each of several bins of the parameter. What so many lines would explain
    by chance is taken off, as in the adjusted R².
    """
    size, bins = len(draws), min(max(len(draws) // _DRAWS_IN_A_BIN, 1), _MOST_BINS)
    if size < 4 or not np.ptp(results) or not np.ptp(draws):
        return 0.0
    edges = np.quantile(draws, np.arange(1, bins) / bins)
    bin_of = np.unique(np.searchsorted(edges, draws), return_inverse=True)[1]
    counts = np.bincount(bin_of)

    def centred(numbers: Any) -> Any:
        scaled = (numbers - numbers.min()) / np.ptp(numbers)
        return scaled - (np.bincount(bin_of, scaled) / counts)[bin_of]

    x, y = centred(draws), centred(results)
    spread = np.bincount(bin_of, x * x)
    sloped = spread > 1e-24
    left = (y * y).sum() - (np.bincount(bin_of, x * y)[sloped] ** 2 / spread[sloped]).sum()
    freedom = size - len(counts) - sloped.sum()
    whole = np.var((results - results.min()) / np.ptp(results), ddof=1)
    return float(np.clip(1 - left / freedom / whole, 0, 1))
