"""The scale on which a unit's outcome is normal, and choosing it by restricted likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array, csr, indicators

POWERS = (0.0, 2.0)  # below 0, the outcome would have no mean
_SHIFTS = (1e-3, 1e2)  # of the smallest shifted value, in standard deviations; beyond, a log is as good as straight
_RATIOS = (-12.0, 6.0)  # the log of the area variance over the unit variance
_NEARLY_LOG = 0.01  # a power below this is lost in single precision, and differs little from a log


@dataclass(frozen=True)
class OutcomeScale:
    """((y + shift)^power - 1) / power, which at a power of 0 is a log. With no power it is y itself."""

    power: float | None = None
    shift: float = 0.0
    binary: bool = False

    def forward(self, values: Array) -> Array:
        if self.power is None:
            return values
        logs = np.log(values + self.shift)
        return np.expm1(self.power * logs) / self.power if self.power else logs

    def back(self, values: Array) -> Array:
        """In place. A value that no outcome gives becomes the smallest outcome. Log odds become chances."""
        if self.binary:
            np.tanh(np.multiply(values, 0.5, out=values), out=values)
            return np.multiply(np.add(values, 1, out=values), 0.5, out=values)
        if self.power is None:
            return values
        if self.power:
            np.maximum(np.add(np.multiply(values, self.power, out=values), 1, out=values), 1e-30, out=values)
            np.multiply(np.log(values, out=values), 1 / self.power, out=values)
        np.exp(values, out=values)
        return np.subtract(values, self.shift, out=values) if self.shift else values

    def words(self, name: str) -> str:
        shifted = f"{name} + {self.shift:.6g}" if self.shift else name
        if self.binary or self.power is None:
            return f"log odds of {name}" if self.binary else name
        return f"Box–Cox({shifted}; power {self.power:.3f})" if self.power else f"log({shifted})"


class ScaleChoice:
    """The restricted likelihood of outcomes under independent area effects, with the Jacobian of their scale."""

    def __init__(self, outcomes: Array, design: Array, areas: Array) -> None:
        columns = np.column_stack([np.ones(len(design)), design])
        basis, sizes, _ = np.linalg.svd(columns / np.maximum(np.abs(columns).max(axis=0), 1e-300), full_matrices=False)
        self.outcomes, self.design = outcomes, basis[:, sizes > 1e-10 * sizes[0]]
        self.areas = np.unique(areas, return_inverse=True)[1]
        self.sizes = np.bincount(self.areas)
        self.averaging = csr(indicators(self.areas, len(self.sizes), 1 / self.sizes[self.areas]).T)

    def log_likelihood(self, scale: OutcomeScale) -> float:
        values = scale.forward(self.outcomes)
        log_slope = 0.0 if scale.power is None else (scale.power - 1) * np.log(self.outcomes + scale.shift).mean()
        columns = np.column_stack([self.design, (values - values.mean()) / np.exp(log_slope)])
        means = self.averaging @ columns
        within = columns - means[self.areas]
        squares, freedom = within.T @ within, len(values) - self.design.shape[1]

        def profile(log_ratio: float) -> float:
            inflation = 1 + self.sizes * np.exp(log_ratio)
            root = np.diag(np.linalg.cholesky(squares + (means.T * self.sizes / inflation) @ means))
            return -freedom * np.log(root[-1]) - np.log(root[:-1]).sum() - np.log(inflation).sum() / 2

        return profile(_best(profile, _RATIOS))

    def best_power(self, shift: float) -> OutcomeScale:
        power = _best(lambda own: self.log_likelihood(OutcomeScale(own, shift)), POWERS)
        return OutcomeScale(power if power > _NEARLY_LOG else 0.0, shift)

    def best_shift(self) -> OutcomeScale:
        """For a log."""
        low, spread = self.outcomes.min(), self.outcomes.std()

        def scale(log_smallest: float) -> OutcomeScale:
            return OutcomeScale(0.0, float(np.exp(log_smallest) - low))

        ends = np.log(max(_SHIFTS[0] * spread, low)), np.log(_SHIFTS[1] * spread + max(low, 0))
        return scale(_best(lambda own: self.log_likelihood(scale(own)), ends))


def _best(function: Callable[[float], float], ends: tuple[float, float]) -> float:
    from scipy.optimize import minimize_scalar  # slow to import

    return float(minimize_scalar(lambda own: -function(own), bounds=ends, method="bounded").x)
