"""A prior that the analyst writes as a PyMC distribution. Only NUTS can use it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from .correlations import covariance_with_lkj

_KEPT_DRAWS = 2000  # of a prior, which stand for it in a saved fit


@dataclass
class PyMCPrior:
    """A PyMC distribution on each standard deviation, and a uniform prior on the correlations.

    Near zero its density goes as sd^power_at_zero. `draws` are from it.
    """

    words: str
    power_at_zero: float
    draws: Array
    distribution: Any = field(default=None, init=False, repr=False, compare=False)

    @classmethod
    def of(cls, distribution: Any) -> "PyMCPrior":
        import pymc as pm  # slow to import, and imported already by whoever made the distribution
        from pytensor.compile.mode import Mode

        if distribution.owner is None or distribution.name or distribution.ndim or "int" in distribution.dtype:
            raise InputError(
                "A PyMC prior is one continuous, unnamed distribution for each standard deviation, such as "
                "pm.Exponential.dist(2)."
            )
        uncompiled = Mode("py", "None")
        try:
            draws = pm.draw(distribution, _KEPT_DRAWS, random_seed=0, mode=uncompiled)
        except NotImplementedError:
            raise InputError("A PyMC prior must be proper. For a uniform one, leave the prior out.") from None
        tiny = 1e-9 * np.median(np.abs(draws))
        with np.errstate(all="ignore"):
            negative, lower, upper = pm.logp(distribution, tiny * np.array([-1, 1, np.e])).eval(mode=uncompiled)
        if np.isfinite(negative) or (draws < 0).any():
            raise InputError(
                "The PyMC prior allows a negative standard deviation. Use one that does not, or truncate it."
            )
        words = type(distribution.owner.op).__name__.removesuffix("RV")
        prior = cls(words, round(float(upper - lower), 3) if np.isfinite(lower) else np.inf, draws)
        prior.distribution = distribution
        return prior

    def variable(self, shape: tuple[int, ...]) -> Any:
        """A copy with a random stream of its own."""
        from pymc.distributions.shape_utils import change_dist_size

        if self.distribution is None:
            raise InputError("A saved fit holds no code, so its PyMC prior cannot be made again. Build the model anew.")
        return change_dist_size(self.distribution, shape)

    def check(self, size: int) -> None:
        """`of` has checked all that can be."""

    def log_density(self, size: int, sd: Any, root: Any, logdet: Any) -> Any:
        """Not its own, but a log-normal of the same spread. It only tells NUTS where to start and how to centre."""
        logs = np.log(np.maximum(self.draws, np.finfo(float).tiny))
        return (-np.log(sd) - ((np.log(sd) - np.median(logs)) / logs.std()) ** 2 / 2).sum(axis=-1)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return covariance_with_lkj(rng.choice(self.draws, size), 1.0, rng)

    def __str__(self) -> str:
        return f"{self.words} with median {np.median(self.draws):.3g} on standard deviations; uniform on correlations"
