"""Numbers that files use to mean that there is no number: -999 and its kin."""

import numpy as np

from .arrays import Array

_REPEATED = [int(digit * count) for digit in "6789" for count in range(2, 11)]
_NINES = [10**digits - 10.0**-places for digits in range(2, 8) for places in (1, 2)]  # 99.9, 999.99
_NEGATIVE = -np.array([9, *_REPEATED, *_NINES, 998, 997, 9998, 9997]).round(2)
_POSITIVE = np.array([own for own in (*_REPEATED, *_NINES, 998, 9998, 99998) if 770 < own < 1e8]).round(2)
_FEWEST_OTHERS = 3
# How far a code must lie from the other values, in their range. A real column is often skewed upward.
_BELOW, _ABOVE = 3.0, 10.0


def suspect_codes(values: Array) -> Array:
    """The distinct values that have a code's form, and lie apart from all the rest."""
    ends = [np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)]
    if not np.isin(ends, [*_NEGATIVE, *_POSITIVE]).any():
        return values[:0]
    coded = np.isin(values, _NEGATIVE) | np.isin(values, _POSITIVE)
    others = values[~coded & ~np.isnan(values)]
    codes = np.unique(values[coded])
    # A small code within the others' reach is one of them.
    others = np.append(others, codes[(codes > 0) & (codes < 2 * others.max(initial=0))])
    if len(others) < _FEWEST_OTHERS:
        return codes[:0]
    low, high = others.min(), others.max()
    reach = max(high - low, np.abs(others).max() / 10)
    only_negative = (low >= 0) & (codes < 0) & ((codes < -9) | (low - codes > reach))
    return codes[only_negative | (codes < low - _BELOW * reach) | (codes > high + _ABOVE * reach)]
