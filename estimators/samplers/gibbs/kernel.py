"""The Gibbs sampler of Zaslavsky's paper, with interweaving.

One sweep:

1. X given tau and y, which is jointly normal.
2. tau given X, in `tau_step`.
3. Interweaved only: tau given the standardised effects and y, in `interweaving`. Step 2 crawls where a variance
   is near zero and this step does not.

Structure parameters are drawn before step 1, with X integrated out. So, when interweaving, are the standard
deviations of effects that have exact observations, which step 3 cannot move. Such a model, and one that needs the
dense solver, takes step 1 from the solver, a sweep at a time. Any other runs wholly in compiled code.
"""

from collections.abc import Iterator

import numpy as np

from ....models.common.arrays import Array
from ....models.common.errors import InputError
from ...solvers.marginal import Marginal
from ...solvers.parameters import Parameters
from ...solvers.patterns import precision_pattern
from ...solvers.structured import StructuredSolver
from .effects_step import prepare_effects_step
from .interweaving import prepare_interweaving
from .slice import slice_step
from .stack import CHAINS, SparseRows, Stack, zero_lanes
from .sweep import State, Sweep, draw_variances, record_outputs, run_sweeps
from .tau_prior import pack_priors

_MOST_BUFFERED = 2_000_000  # values that one call of the compiled sweep records
_WORK_PER_CALL = 2e8  # multiplications, after which it returns to report progress and to notice Ctrl-C
_SWEEP_OVERHEAD = 1e5  # of the steps besides the factorisation, in the same unit


class GibbsKernel:
    """Moves up to four chains. It holds work space, so each thread needs its own."""

    def __init__(self, marginal: Marginal, interweave: bool = True) -> None:
        self.marginal, self.system, self.space = marginal, marginal.system, marginal.space
        system, stack = self.system, Stack(marginal.system)
        self.stack, self.moves = stack, prepare_interweaving(system, stack, interweave)
        self.collapsed_axes = self._collapsed_axes(interweave)
        self.effects = None
        if isinstance(marginal.solver, StructuredSolver) and not self.collapsed_axes:
            self.effects = prepare_effects_step(marginal.solver, stack)
        self.cost = marginal.solver.cost + _SWEEP_OVERHEAD

        self._patterns = [precision_pattern(term.factors) for group in system.groups for term in group.terms]
        entries, values = self._precision_entries()
        whiten, groups, most = system.noise.whiten, system.groups, stack.most_components
        self.sweep = Sweep(
            layout=stack.layout,
            priors=pack_priors(groups, most),
            ranks=np.array([g.estimated * sum(term.size for term in g.terms) for g in groups], dtype=np.int64),
            entries=entries,
            entry_values=values,
            averaging=SparseRows.of(stack.averaging()),
            data=whiten @ system.residual,
            observe=SparseRows.of(whiten @ stack.lifted([group.observed for group in groups], len(system.y))),
            observe_flat=SparseRows.of(whiten @ system.flat.observed @ system.flat_basis),
            report=SparseRows.of(stack.lifted([group.outputs for group in groups], len(system.output_offset))),
            report_flat=SparseRows.of(system.flat.outputs @ system.flat_basis),
            residual=zero_lanes(whiten.shape[0]),
            scatters=np.zeros((len(groups), most, most, len(CHAINS))),
        )
        self.state = State(
            roots=np.zeros_like(self.sweep.scatters),
            w=zero_lanes(stack.size),
            x=zero_lanes(stack.size),
            flat=zero_lanes(len(system.flat.names)),
            weights=np.ones((sum(pattern.count for pattern in self._patterns), len(CHAINS))),
        )
        self._base = system.output_offset + system.flat.outputs @ (system.flat_basis @ system.flat_start)

    def _collapsed_axes(self, interweave: bool) -> list[int]:
        """The coordinates that move with X integrated out."""
        axes: list[int] = []
        exact = self.system.noise.null
        for index, own in self.space.slices.items() if interweave else ():
            group = self.system.groups[index]
            if any((exact @ part).count_nonzero() for part in group.observed):
                axes += range(own.start, own.start + group.size)
        return axes + list(range(self.space.structure.start, self.space.size))

    def _precision_entries(self) -> tuple[Array, Array]:
        owners = [index for index, group in enumerate(self.system.groups) for _ in group.terms]
        table, values, weights = [np.empty((0, 4), dtype=np.int64)], [np.empty(0)], 0
        for index, places, pattern in zip(owners, self.stack.places, self._patterns, strict=True):
            level = places[0, 0] - self.stack.layout.starts[index]
            own = pattern.entries.moved(level, level, weights)
            table.append(np.column_stack([np.full(len(own.rows), index), own.rows, own.columns, own.which]))
            values.append(own.values)
            weights += pattern.count
        return np.vstack(table).astype(np.int64), np.concatenate(values)

    def run(self, points: Array, draws: int, thin: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Every `thin`th state from these starting points, in stretches: points and outputs, (chains, draws, ...)."""
        chains, outputs = len(points), len(self._base)
        stretch = max(1, int(min(_MOST_BUFFERED // (outputs * len(CHAINS)), _WORK_PER_CALL // (self.cost * thin))))
        stretch = stretch if self.effects else 1
        for done in range(0, draws, stretch):
            found = np.zeros((min(stretch, draws - done), outputs, len(CHAINS)))
            if self.effects:
                roots = np.empty((len(found), *self.state.roots.shape))
                self.load(self.space.unpack(points))
                run_sweeps(self.effects, self.sweep, self.moves, self.state, chains, thin, rng, roots, found)
                path = self._points(roots, points)
            else:
                for _ in range(thin):
                    path = self._sweep_with_solver(points, rng)
                    points = path[:, 0]
                record_outputs(self.sweep, self.state, found[0])
            points = path[:, -1]
            yield path, found[:, :, :chains].transpose(2, 0, 1) + self._base

    def load(self, parameters: Parameters) -> None:
        """Put the parameters in the state. Spare lanes repeat the last chain."""
        own = np.minimum(np.arange(len(CHAINS)), parameters.batch - 1)
        for target, root in zip(self.state.roots, parameters.roots, strict=True):
            target[: root.shape[1], : root.shape[1]] = root[own].transpose(1, 2, 0)
        if parameters.values:
            self.state.weights[:] = np.vstack([pattern.weights(parameters) for pattern in self._patterns])[:, own]

    def _points(self, roots: Array, start: Array) -> Array:
        """(chains, draws, coordinates), from roots by draw. The structure parameters stay as they start."""
        path = np.repeat(start[:, None], len(roots), axis=1)
        for index, own in self.space.slices.items():
            size = self.system.groups[index].size
            by_chain = roots[:, index, :size, :size, : len(start)].transpose(3, 0, 1, 2)
            coordinates = self.space.group_coordinates(index, by_chain.reshape(-1, size, size))
            path[:, :, own] = coordinates.reshape(len(start), len(roots), -1)
        if not np.isfinite(path).all():
            raise InputError("The Gibbs sampler met variances too extreme to compute with. Give a proper prior.")
        return path

    def _sweep_with_solver(self, points: Array, rng: np.random.Generator) -> Array:
        for axis in self.collapsed_axes:
            points = slice_step(self._marginal_density, points, axis, rng)
        parameters, chains = self.space.unpack(points), len(points)
        draw = self.marginal.solver.draw(parameters, rng)
        self.load(parameters)
        self.state.w.fill(0)
        for places, latent in zip(self.stack.places, draw.latent, strict=True):
            self.state.w[places, :chains] = latent
        self.state.flat[:, :chains] = draw.flat
        draw_variances(self.sweep, self.moves, self.state, chains, rng)
        return self._points(self.state.roots[None], points)

    def _marginal_density(self, trials: Array) -> Array:
        return self.marginal.log_posterior(trials.reshape(-1, self.space.size)).reshape(trials.shape[:2])
