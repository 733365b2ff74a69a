"""The Gibbs kernel as a PyMC step method."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors

from ....models.common.arrays import Array
from ....models.common.errors import InputError, listing
from ....models.factory.pymc_prior import PyMCPrior
from ....models.graph.pymc_model import MEASUREMENTS
from ....models.graph.variances import unconstrained_values
from ....models.structures.factors import Identity
from ...solvers.marginal import Marginal
from ..base import starting_points
from .kernel import GibbsKernel


@dataclass_state
class GibbsStepState(StepMethodState):
    points: Array | None


class GibbsStep(BlockedStep):
    """The hand-written Gibbs sampler, for `pm.sample(step=GibbsStep())` inside `model.to_pymc()`.

    `interweave=False` gives the paper's plain two-block form. Variables that you add to the model
    get their own steps. The conditionals are those of the model as it was built, so added
    variables may not depend on its targets or parameters, except through `pm.Deterministic`.
    It follows `pm.set_data` on the measurements.
    """

    name = "gibbs"
    default_blocked = True
    stats_dtypes_shapes: dict[str, Any] = {}  # noqa: RUF012
    _state_class = GibbsStepState

    def __new__(cls, *args: Any, **kwargs: Any) -> "GibbsStep":
        # BlockedStep reads the variables from its first argument, and unpickling passes none.
        step = object.__new__(cls)
        step.stats_dtypes, step.stats_dtypes_shapes = [{}], {}
        return step

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def __init__(self, model: pm.Model | None = None, *, interweave: bool = True, rng: Any = None) -> None:
        model = pm.modelcontext(model)
        if not hasattr(model, "composae") or model.composae.effects is None:
            raise InputError("GibbsStep works on a model made by to_pymc(), without centred=True.")
        self.built, own = model.composae, model.composae.variables
        if any(isinstance(group.prior, PyMCPrior) for group in self.built.model.system.groups):
            raise InputError("GibbsStep has no conditional for a prior that is written in PyMC. Use NUTS.")
        if departures := self.built.model.departures:
            raise InputError(
                f"GibbsStep has no conditional for {' or '.join(departures)}. Use NUTS, or for tails and estimated "
                "variances composae's fit with sampler='gibbs'."
            )
        free = [rv for rv in model.free_RVs if rv.name in own]
        added = [v for v in model.basic_RVs + model.potentials if v.name not in own]
        if tied := [v.name for v in added if set(ancestors([v])) & set(free)]:
            raise InputError(
                f"GibbsStep would ignore {listing(tied)}, which depend on the model's variables. Use NUTS."
            )
        self.vars = [model.rvs_to_values[rv] for rv in free]
        self.names = {rv.name: model.rvs_to_values[rv].name for rv in free}
        self.measurements, self.interweave, self.blocked = model[MEASUREMENTS], interweave, True
        self.rng = get_random_generator(rng)
        self.points: Array | None = None
        self.kernel: GibbsKernel | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "kernel": None}

    def reset_tuning(self) -> None:
        self.points = None

    def _current_kernel(self) -> GibbsKernel:
        """For the measurements as they are now, which `pm.set_data` may have changed."""
        y, system = self.measurements.get_value(borrow=True), self.built.model.system
        if self.kernel is None or not np.array_equal(y, self.kernel.system.y):
            if y.shape != system.y.shape or not np.isfinite(y).all():
                raise InputError(f"The measurements must stay {len(system.y)} finite numbers. Build the model anew.")
            self.kernel = GibbsKernel(Marginal(system.with_data(y.astype(float)), merge=False), self.interweave)
        return self.kernel

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        kernel = self._current_kernel()
        if self.points is None:  # PyMC starts every chain of a custom step at one point, which would blunt R-hat
            self.points = starting_points(kernel.marginal, 1, self.rng)
        self.points = next(kernel.run(self.points, 1, 1, self.rng))[0][:, 0]
        moved = {self.names[name]: value for name, value in self._values(kernel, self.points).items()}
        return point | {name: value.reshape(np.shape(point[name])) for name, value in moved.items()}, [{}]

    def _values(self, kernel: GibbsKernel, points: Array) -> dict[str, Array]:
        """The kernel's state as the model's free variables."""
        system, parameters = kernel.system, kernel.space.unpack(points)
        roots = [root[0] for root in parameters.roots]
        values = unconstrained_values(system, points[0], roots)
        terms = [(root, term) for root, group in zip(roots, system.groups, strict=True) for term in group.terms]
        for name, (root, term), places in zip(self.built.effects, terms, kernel.stack.places, strict=True):
            white, after = np.linalg.pinv(root) @ kernel.state.x[places, 0], term.size
            for factor in term.factors:
                after //= factor.size
                if not isinstance(factor, Identity):
                    own = factor.root(parameters.values_at(0))
                    white = np.linalg.solve(own, white.reshape(-1, factor.size, after)).reshape(white.shape)
            values[name] = white
        if system.flat.names:
            values[self.built.flat] = system.flat_basis @ (kernel.state.flat[:, 0] + system.flat_start)
        return values
