"""The solver that assumes nothing: a Cholesky factor of the n x n covariance for each parameter value."""

import math
from contextlib import suppress

import numpy as np
from scipy import linalg

from ...models.common.arrays import Array, Sparse
from ...models.common.errors import InputError
from ...models.factory.system import System
from .interface import Draw
from .parameters import Parameters, Space

MOST_ROWS = 5000
_ROUNDING = 1e-14  # of a variance, for each row
_SMALL = 20_000  # entries; a matrix with no more is held dense, since SciPy's overhead would exceed the work


def _handy(matrix: Sparse) -> Sparse | Array:
    return matrix.toarray() if math.prod(matrix.shape) <= _SMALL else matrix


def _factor(covariance: Array) -> tuple[Array, bool]:
    """A draw far out in a heavy tail can be positive definite for the sampler, and by rounding not when read back."""
    with suppress(np.linalg.LinAlgError):
        return linalg.cho_factor(covariance, lower=True, check_finite=False)
    rounding = len(covariance) * _ROUNDING * np.diag(covariance)
    return linalg.cho_factor(covariance + np.diag(rounding), lower=True, check_finite=False)


class DenseSolver:
    name = "dense"

    def __init__(self, system: System, reason: str = "") -> None:
        size = len(system.y)
        largest = max([size, *(term.size for group in system.groups for term in group.terms)])
        if largest > MOST_ROWS:
            raise InputError(
                f"This model needs dense matrices, because {reason}. They are limited to {MOST_ROWS:,} rows, and "
                f"it has {largest:,}. Use independent, nested or neighbourhood structures, or fit it in parts."
            )
        self.system, self.cost = system, size**3 / 6
        self.flat = (system.flat.observed @ system.flat_basis).toarray()
        self.terms = [(index, term) for index, group in enumerate(system.groups) for term in group.terms]
        self.loadings = [_handy(term.full_loading()) for _, term in self.terms]
        self.parts = {
            "observed": [[_handy(part) for part in group.observed] for group in system.groups],
            "outputs": [[_handy(part) for part in group.outputs] for group in system.groups],
        }
        self.sampling, self.noise_root = _handy(system.covariance), _handy(system.noise.root)
        self.constant = {k: term.root({}) for k, (_, term) in enumerate(self.terms) if not term.unknowns}
        self.grams = {k: root @ root.T for k, root in self.constant.items()}
        # Exact rows may be explained by flat effects alone. Adding F F' to S changes neither P nor the
        # restricted likelihood, and keeps S invertible.
        self.padding = 0.0
        if system.noise.null.shape[0]:
            space = Space(system)
            values = np.linalg.eigvalsh(self._covariance(space.unpack(np.zeros((1, space.size))), 0))
            self.padding = values.mean() if values[0] < 1e-12 * values[-1] else 0.0

    def _structure(self, k: int, parameters: Parameters, b: int) -> Array:
        if k in self.grams:
            return self.grams[k]
        root = self._root(k, parameters, b)
        return root @ root.T

    def _root(self, k: int, parameters: Parameters, b: int) -> Array:
        if k in self.constant:
            return self.constant[k]
        return self.loadings[k] @ self.terms[k][1].factor_root(parameters.values_at(b))

    def _between(self, left: str, right: str, parameters: Parameters, b: int) -> Array:
        """The prior covariance between the 'observed' rows and the 'outputs', in any pairing."""
        total = np.zeros([getattr(self.system.flat, side).shape[0] for side in (left, right)])
        for k, (index, _) in enumerate(self.terms):
            root, structure = parameters.roots[index][b], self._structure(k, parameters, b)
            for part, tau in zip(self.parts[left][index], root @ root.T, strict=True):
                mixed = sum(t * other for t, other in zip(tau, self.parts[right][index], strict=True))
                total += part @ (mixed @ structure).T
        return total

    def _covariance(self, parameters: Parameters, b: int) -> Array:
        total = self._between("observed", "observed", parameters, b) + self.sampling
        return total + self.padding * self.flat @ self.flat.T if self.padding else total

    def _solve(self, parameters: Parameters, b: int, right: Array) -> tuple[Array, Array]:
        """P right, and the generalised least-squares coefficients of `right` on F."""
        factor = _factor(self._covariance(parameters, b))
        weighted = linalg.cho_solve(factor, self.flat)
        coefficients = np.linalg.solve(self.flat.T @ weighted, weighted.T @ right)
        return linalg.cho_solve(factor, right - self.flat @ coefficients), coefficients

    def log_likelihood(self, parameters: Parameters, restricted: bool = True) -> Array:
        if self.padding and not restricted:
            raise InputError("The full likelihood does not exist with these exact observations. Use REML.")
        result = np.full(parameters.batch, -np.inf)
        for b in range(parameters.batch):
            try:
                root = linalg.cholesky(self._covariance(parameters, b), lower=True, check_finite=False)
            except np.linalg.LinAlgError:
                continue
            both = np.column_stack([self.flat, self.system.residual])
            white = linalg.solve_triangular(root, both, lower=True, check_finite=False)
            pivots = np.abs(np.diag(np.linalg.qr(np.vstack([white, 0 * white[:1]]), mode="r")))
            result[b] = -np.log(np.diag(root)).sum() - restricted * np.log(pivots[:-1]).sum() - pivots[-1] ** 2 / 2
        return result

    def draw(self, parameters: Parameters, rng: np.random.Generator | None) -> Draw:
        """Draw from the prior, then add the conditional mean of what that draw leaves unexplained."""
        system, noise = self.system, np.zeros if rng is None else rng.standard_normal
        latent = [np.empty((system.groups[g].size, term.size, parameters.batch)) for g, term in self.terms]
        flat = np.empty((self.flat.shape[1], parameters.batch))
        outputs = np.zeros((len(system.output_offset), parameters.batch))
        for b in range(parameters.batch):
            rest = system.residual - self.noise_root @ noise(system.noise.root.shape[1])
            prior = []
            for k, (index, term) in enumerate(self.terms):
                root, mix = self._root(k, parameters, b), parameters.roots[index][b]
                white = noise((len(mix), term.size))
                rest = rest - sum(
                    a @ x for a, x in zip(self.parts["observed"][index], mix @ white @ root.T, strict=True)
                )
                prior.append((index, term, mix, root, white))
            pull, flat[:, b] = self._solve(parameters, b, rest)
            for k, (index, term, mix, root, white) in enumerate(prior):
                white = white + mix.T @ np.array([a.T @ pull for a in self.parts["observed"][index]]) @ root
                outputs[:, b] += sum(
                    c @ x for c, x in zip(self.parts["outputs"][index], mix @ white @ root.T, strict=True)
                )
                latent[k][:, :, b] = white if term.white else white @ term.factor_root(parameters.values_at(b)).T
        coefficients = system.flat_basis @ (flat + system.flat_start[:, None])
        return Draw(outputs + system.flat.outputs @ coefficients + system.output_offset[:, None], latent, flat)

    def residuals(self, parameters: Parameters) -> tuple[Array, Array]:
        pulls, diagonals = np.empty((2, len(self.system.y), parameters.batch))
        for b in range(parameters.batch):
            precision = self._solve(parameters, b, np.eye(len(pulls)))[0]
            pulls[:, b], diagonals[:, b] = precision @ self.system.residual, np.diag(precision)
        return pulls, diagonals

    def respond(self, parameters: Parameters, changes: Array) -> tuple[Array, Array]:
        pull, coefficients = self._solve(parameters, 0, changes)
        cross = self._between("outputs", "observed", parameters, 0)
        return cross @ pull + self.system.flat.outputs @ (self.system.flat_basis @ coefficients), pull

    def variances(self, parameters: Parameters) -> Array:
        weights = self.respond(parameters, np.eye(len(self.system.y)))[0]
        cross = self._between("outputs", "observed", parameters, 0)
        covariance = self._between("observed", "observed", parameters, 0) + self.system.covariance
        prior = np.diag(self._between("outputs", "outputs", parameters, 0))
        return np.maximum(prior + ((weights @ covariance - 2 * cross) * weights).sum(axis=1), 0)

    def weights(self, parameters: Parameters, outputs: Array, rows: Array) -> Array:
        return self.respond(parameters, np.eye(len(self.system.y)))[0][outputs, rows]
