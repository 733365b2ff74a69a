"""The normal model that stands in for another, given the scales of any tails and a variance for each row.

Each row that has a likelihood is replaced by a site: a normal measurement of its predictor. The system is that of
`structured.py`. Its factor is kept, since a sampler solves with it many times. A draw is a linear function of noise:
prior draws of the effects and the errors are taken off the data, and the conditional mean of the rest is added back.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...models.common.arrays import Array, csr, diagonal
from ...models.common.errors import InputError
from ...models.factory.system import System
from .elimination import Unstructured
from .kernels import take_lanes
from .lanes import WIDTH
from .parameters import Parameters, Space
from .patterns import multiply_factors
from .pieces import Latent, Local, compact
from .plan import has_own_variance, likelihood_rows, make_plan


@dataclass
class Noise:
    """Sampling errors, (rows, batch), and standard normal values for each term, (M, size, batch)."""

    errors: Array
    white: list[Array]

    def turned(self, other: "Noise", angle: Array) -> "Noise":
        cos, sin = np.cos(angle), np.sin(angle)
        white = [cos * ours + sin * theirs for ours, theirs in zip(self.white, other.white, strict=True)]
        return Noise(cos * self.errors + sin * other.errors, white)


@dataclass
class Effects:
    means: Array  # of the observations: eta
    latent: list[Array]  # as in `Draw`
    flat: Array


@dataclass
class Factor:
    parameters: Parameters
    chunks: list[Array]
    log_likelihood: Array

    def accept(self, other: "Factor", lanes: Array) -> None:
        """Take some lanes from another factor."""
        ours, theirs = self.parameters, other.parameters
        for chunk, new, own in zip(self.chunks, other.chunks, lanes.reshape(-1, WIDTH), strict=True):
            take_lanes(chunk, new, own)
        self.log_likelihood = np.where(lanes, other.log_likelihood, self.log_likelihood)
        self.parameters = replace(
            ours,
            roots=[np.where(lanes[:, None, None], b, a) for a, b in zip(ours.roots, theirs.roots, strict=True)],
            values={key: np.where(lanes, theirs.values[key], own) for key, own in ours.values.items()},
            scales={index: np.where(lanes, theirs.scales[index], own) for index, own in ours.scales.items()},
        )


class ConditionalSolver:
    """`y`, `variances` and `scales` are what it takes where the parameters give none."""

    def __init__(self, system: System) -> None:
        self.system, self.rows, self.varying = system, len(system.y), likelihood_rows(system)
        try:
            self.plan = make_plan(system)
        except Unstructured as reason:
            raise _too_dense(str(reason)) from None
        self.name, self.cost = self.plan.name, self.plan.elimination.cost
        self.first_flat = self.plan.elimination.size - len(system.flat.names)
        self.flat_outputs = compact(system.flat.outputs @ system.flat_basis)
        self.base = system.output_offset + self.flat_outputs @ system.flat_start
        self.own_variances = system.covariance.diagonal()
        self.between = csr(system.covariance - diagonal(self.own_variances))
        self.scales = {index: np.ones((len(tails.labels), 1)) for index, tails in system.tailed.items()}
        self.set_sites(system.y, self.own_variances)
        if system.noise.null.shape[0]:
            space = Space(system)
            pivots = self.elimination.pivots(self._coefficients(space.unpack(np.zeros((1, space.size)))))
            if not has_own_variance(pivots, self.rows):
                raise _too_dense("its exact observations have no independent effect of their own")

    def set_sites(self, y: Array, variances: Array) -> None:
        self.y, self.variances = y[:, None], variances[:, None]
        self.residual = (self.system.residual + (y - self.system.y))[:, None]
        self.elimination = self.plan.elimination.with_side(self.residual[:, 0])

    def complete(self, parameters: Parameters) -> Parameters:
        variances = self.variances if parameters.variances is None else parameters.variances
        return replace(parameters, scales=parameters.scales or self.scales, variances=variances)

    def _coefficients(self, parameters: Parameters) -> Array:
        own, batch = self.complete(parameters), parameters.batch
        sites = np.broadcast_to(_variances(own)[self.varying], (len(self.varying), batch))
        return np.vstack([np.ones(batch), *(piece.coefficients(own) for piece in self.plan.pieces), sites])

    def _log_likelihood(self, parameters: Parameters, half_logdet: Array, quadratic: Array) -> Array:
        priors = sum(piece.half_logdet(parameters) for piece in self.plan.pieces if isinstance(piece, Latent))
        result = priors - half_logdet - quadratic / 2
        return np.where(np.isfinite(result), result, -np.inf)

    def log_likelihood(self, parameters: Parameters, restricted: bool = True) -> Array:
        return self._log_likelihood(parameters, *self.elimination.evaluate(self._coefficients(parameters)))

    def factorise(self, parameters: Parameters, space: Factor | None = None) -> Factor:
        """`space` is a factor that may be overwritten."""
        chunks, *found = self.elimination.factors(self._coefficients(parameters), space.chunks if space else None)
        return Factor(self.complete(parameters), chunks, self._log_likelihood(parameters, *found))

    def held_out(self, parameters: Parameters, y: Array) -> tuple[Array, Array]:
        """The error of each row's prediction from the other rows, and the precision of that prediction."""
        coefficients, right = (
            self._coefficients(parameters),
            self._right(self.residual + (y - self.y), parameters.batch),
        )
        pull = self.elimination.solve(coefficients, right)[: self.rows]
        precision = self.elimination.inverse_diagonal(coefficients)[: self.rows]
        with np.errstate(all="ignore"):
            return pull / precision, precision

    def noise(self, factor: Factor, rng: np.random.Generator) -> Noise:
        batch, variances = factor.parameters.batch, _variances(factor.parameters)
        if self.between.nnz:
            root = self.system.noise.root
            stretch = np.ones((self.rows, variances.shape[1]))
            stretch[self.varying] = np.sqrt(variances[self.varying] / self.own_variances[self.varying, None])
            errors = stretch * (root @ rng.standard_normal((root.shape[1], batch)))
        else:
            errors = np.sqrt(variances) * rng.standard_normal((self.rows, batch))
        return Noise(errors, [piece.white(rng, batch) for piece in self.plan.pieces])

    def _right(self, data: Array, batch: int) -> Array:
        right = np.zeros((self.elimination.size, batch))
        right[: self.rows] = data
        return right

    def _errors(self, factor: Factor, pull: Array) -> Array:
        """V times P y, which is the conditional mean of the sampling errors."""
        own = _variances(factor.parameters) * pull
        return own + self.between @ pull if self.between.nnz else own

    def _solve(self, factor: Factor, noise: Noise, shift: Array | float) -> tuple[Array, Array, dict[int, Array]]:
        """The predictors, the solution, and the local terms' prior draws."""
        parameters, change, prior = factor.parameters, shift - noise.errors, {}
        right = self._right(self.residual + change, parameters.batch)
        for k, (piece, white) in enumerate(zip(self.plan.pieces, noise.white, strict=True)):
            if isinstance(piece, Local):
                prior[k] = multiply_factors(piece.term.factors, "root", white, parameters)
                right[: self.rows] -= piece.lifted(piece.observed, prior[k], parameters)
            else:
                pulled = multiply_factors(piece.term.factors, "precision", white, parameters)
                right[self.plan.starts[k] :][: piece.width] = -pulled.reshape(piece.width, -1)
        solution = self.elimination.substitute(factor.chunks, right)
        return self.y + change - self._errors(factor, solution[: self.rows]), solution, prior

    def means(self, factor: Factor, noise: Noise) -> Array:
        return self._solve(factor, noise, 0.0)[0]

    def effects(self, factor: Factor, noise: Noise, push: Array | None = None) -> Effects:
        """The draw that this noise gives, moved by its covariance with the predictors times `push`."""
        means, solution, prior = self._solve(factor, noise, 0.0 if push is None else self._errors(factor, push))
        latent = [
            piece.regress(solution[: self.rows], factor.parameters) + prior[k]
            if isinstance(piece, Local)
            else solution[self.plan.starts[k] :][: piece.width].reshape(piece.group.size, piece.term.size, -1)
            for k, piece in enumerate(self.plan.pieces)
        ]
        return Effects(means, latent, solution[self.first_flat :])

    def _pull(self, factor: Factor, data: Array) -> Array:
        return self.elimination.substitute(factor.chunks, self._right(data, factor.parameters.batch))[: self.rows]

    def centre(self, factor: Factor) -> Array:
        """The predictors' mean."""
        return self.y - self._errors(factor, self._pull(factor, self.residual))

    def covariance_times(self, factor: Factor, push: Array) -> Array:
        """The predictors' covariance is V - V P V."""
        shift = self._errors(factor, push)
        return shift - self._errors(factor, self._pull(factor, shift))

    def noise_behind(self, factor: Factor, effects: Effects, noise: Noise) -> Noise:
        """The nearest noise that gives these effects. From fresh noise, it is a draw of the noise given the effects."""
        other = self.effects(factor, noise)
        white = [
            own + multiply_factors(piece.term.factors, "whiten", ours - theirs, factor.parameters)
            for piece, own, ours, theirs in zip(
                self.plan.pieces, noise.white, effects.latent, other.latent, strict=True
            )
        ]
        return Noise(noise.errors - (effects.means - other.means), white)

    def outputs(self, parameters: Parameters, effects: Effects) -> Array:
        outputs = self.flat_outputs @ effects.flat + self.base[:, None]
        for piece, w in zip(self.plan.pieces, effects.latent, strict=True):
            outputs += piece.lifted(piece.outputs, w, parameters)
        return outputs


def _variances(parameters: Parameters) -> Array:
    assert parameters.variances is not None
    return parameters.variances


def _too_dense(reason: str) -> InputError:
    return InputError(
        f"With counts, a link, tails or estimated variances, the solver needs a sparse model. This is not one, because "
        f"{reason}. Use independent, nested or neighbourhood structures."
    )
