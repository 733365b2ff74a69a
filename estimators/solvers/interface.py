"""What every solver offers.

With X integrated out, y has covariance S = V + sum_g A_g (tau_g ⊗ U_g) A_g' around its flat effects
F b. Throughout, P = S^-1 - S^-1 F (F' S^-1 F)^-1 F' S^-1. A batch is the last axis of every result.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...models.common.arrays import Array
from .parameters import Parameters


@dataclass
class Draw:
    outputs: Array  # (outputs, batch)
    latent: list[Array]  # for each term, w of shape (M, size, batch); the term's effect is Z L w
    flat: Array  # (coefficients, batch), in `System.flat_basis` and less `System.flat_start`


class Solver(Protocol):
    name: str
    cost: float  # multiplications per evaluation, roughly

    def log_likelihood(self, parameters: Parameters, restricted: bool = True) -> Array:
        """-(log|S| + log|F' S^-1 F| + y' P y) / 2, without the second term unless `restricted`."""

    def draw(self, parameters: Parameters, rng: np.random.Generator | None) -> Draw:
        """A draw of X given y for each parameter value; with no `rng`, its mean."""

    def residuals(self, parameters: Parameters) -> tuple[Array, Array]:
        """P y and the diagonal of P. Their ratio is the leave-one-out residual."""

    def respond(self, parameters: Parameters, changes: Array) -> tuple[Array, Array]:
        """How the outputs' means and P y move with each column of changes in y, at one parameter value."""

    def variances(self, parameters: Parameters) -> Array:
        """The posterior variance of each output, at one parameter value."""

    def weights(self, parameters: Parameters, outputs: Array, rows: Array) -> Array:
        """The derivative of each listed output's mean in its paired row of y, at one parameter value."""
