"""The solver for independent blocks with a border, and for sparse precisions.

Both are one sparse symmetric system in P y, the latent effects w and the flat effects b:

    [ V + local terms    B    F ] [ P y ]   [ y ]
    [ B'                -Q    0 ] [  w  ] = [ 0 ]
    [ F'                 0    0 ] [  b  ]   [ 0 ]

Its determinant gives the likelihood, and perturbing the right-hand side gives a draw.
"""

import numpy as np
from scipy import sparse

from ...models.common.arrays import Array, Sparse, csr, indicators
from ...models.factory.system import System
from .elimination import Unstructured
from .interface import Draw
from .parameters import Parameters, Space
from .pieces import Latent, Local, compact, mix
from .plan import has_own_variance, make_plan

__all__ = ["StructuredSolver", "Unstructured"]


class StructuredSolver:
    def __init__(self, system: System) -> None:
        if "plan" not in system.cache:
            system.cache["plan"] = make_plan(system)
        self.system, self.plan = system, system.cache["plan"]
        self.name, self.cost = self.plan.name, self.plan.elimination.cost
        self.elimination = self.plan.elimination.with_side(system.residual)
        self.rows, self.first_flat = len(system.y), self.elimination.size - len(system.flat.names)
        self.flat_outputs = compact(system.flat.outputs @ system.flat_basis)
        self.base = system.output_offset + self.flat_outputs @ system.flat_start
        if system.noise.null.shape[0]:
            self._check_pivots()

    def _check_pivots(self) -> None:
        space = Space(self.system)
        pivots = self.elimination.pivots(self._coefficients(space.unpack(np.zeros((1, space.size)))))
        if not has_own_variance(pivots, self.rows):
            raise Unstructured("its exact observations have no independent effect of their own")

    def _coefficients(self, parameters: Parameters) -> Array:
        return np.vstack([np.ones(parameters.batch), *(piece.coefficients(parameters) for piece in self.plan.pieces)])

    def log_likelihood(self, parameters: Parameters, restricted: bool = True) -> Array:
        counted = None if restricted else self.first_flat
        half_logdet, quadratic = self.elimination.evaluate(self._coefficients(parameters), counted)
        priors = sum(piece.half_logdet(parameters) for piece in self.plan.pieces if isinstance(piece, Latent))
        with np.errstate(invalid="ignore"):
            result = priors - half_logdet - quadratic / 2
        return np.where(np.isfinite(result), result, -np.inf)

    def _right(self, batch: int) -> Array:
        right = np.zeros((self.elimination.size, batch))
        right[: self.rows] = self.system.residual[:, None]
        return right

    def draw(self, parameters: Parameters, rng: np.random.Generator | None) -> Draw:
        right, prior = self._right(parameters.batch), {}
        if rng is not None:
            root = self.system.noise.root
            right[: self.rows] -= root @ rng.standard_normal((root.shape[1], parameters.batch))
            for k, piece in enumerate(self.plan.pieces):
                if isinstance(piece, Local):
                    prior[k] = piece.noise(rng, "root", parameters)
                    right[: self.rows] -= piece.observed(mix(parameters.roots[piece.index], prior[k]))
                else:
                    start = self.plan.starts[k]
                    right[start : start + piece.width] = piece.noise(rng, "precision", parameters).reshape(
                        piece.width, -1
                    )
        solution = self.elimination.solve(self._coefficients(parameters), right)
        flat, latent = solution[self.first_flat :], []
        outputs = self.flat_outputs @ flat + self.base[:, None]
        for k, piece in enumerate(self.plan.pieces):
            if isinstance(piece, Local):
                w = piece.regress(solution[: self.rows], parameters) + prior.get(k, 0.0)
            else:
                w = solution[self.plan.starts[k] :][: piece.width].reshape(piece.group.size, piece.term.size, -1)
            outputs += piece.outputs(mix(parameters.roots[piece.index], w))
            latent.append(w)
        return Draw(outputs, latent, flat)

    def residuals(self, parameters: Parameters) -> tuple[Array, Array]:
        coefficients = self._coefficients(parameters)
        pull = self.elimination.solve(coefficients, self._right(parameters.batch))
        return pull[: self.rows], self.elimination.inverse_diagonal(coefficients)[: self.rows]

    def _output_map(self, parameters: Parameters) -> tuple[Sparse, Array]:
        """G, with mean outputs G times the solution, and the outputs' variance under the local terms."""
        cross, variance, columns = csr((len(self.base), self.rows)), np.zeros(len(self.base)), []
        for piece in self.plan.pieces:
            if isinstance(piece, Local):
                own_cross, own_variance = piece.output_moments(parameters)
                cross, variance = cross + own_cross, variance + own_variance
            else:
                columns.append(piece.output_columns(parameters))
        return csr(sparse.hstack([cross, *columns, csr(self.flat_outputs)])), variance

    def respond(self, parameters: Parameters, changes: Array) -> tuple[Array, Array]:
        right = np.vstack([changes, np.zeros((self.elimination.size - self.rows, changes.shape[1]))])
        solution = self.elimination.solve(self._coefficients(parameters), right)
        return self._output_map(parameters)[0] @ solution, solution[: self.rows]

    def variances(self, parameters: Parameters) -> Array:
        outputs, prior = self._output_map(parameters)
        try:
            elimination = self.plan.with_whole_blocks()
        except Unstructured:
            elimination = self.elimination
        return np.maximum(prior - elimination.bilinear(self._coefficients(parameters), outputs, outputs), 0)

    def weights(self, parameters: Parameters, outputs: Array, rows: Array) -> Array:
        left, right = self._output_map(parameters)[0][outputs], indicators(rows, self.elimination.size)
        return self.elimination.bilinear(self._coefficients(parameters), left, right)
