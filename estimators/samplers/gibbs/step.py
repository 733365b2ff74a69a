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
from ....models.graph.pymc_model import latent_name
from ....models.structures.factors import Identity
from ...solvers.marginal import Marginal
from ...solvers.pieces import mix
from .kernel import GibbsKernel, starting_points


@dataclass_state
class GibbsStepState(StepMethodState):
    started: bool


class GibbsStep(BlockedStep):
    """The hand-written Gibbs sampler, for `pm.sample(step=GibbsStep())` inside `model.to_pymc()`.

    `interweave=False` gives the paper's plain two-block form. Variables that you add to the model
    get their own steps. The conditionals are those of the model as it was built, so added
    variables may not depend on its targets or parameters, except through `pm.Deterministic`.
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
        if not hasattr(model, "composae") or model.composae.centred:
            raise InputError("GibbsStep works on a model made by to_pymc(), without centred=True.")
        built, own = model.composae, model.composae.variables
        free = [rv for rv in model.free_RVs if rv.name in own]
        added = [v for v in model.basic_RVs + model.potentials if v.name not in own]
        if tied := [v.name for v in added if set(ancestors([v])) & set(free)]:
            raise InputError(
                f"GibbsStep would ignore {listing(tied)}, which depend on the model's variables. Use NUTS."
            )
        if any(not np.array_equal(model[name].get_value(), value) for name, value in built.data.items()):
            raise InputError("GibbsStep cannot follow pm.set_data. Build the model from the new table.")
        self.vars = [model.rvs_to_values[rv] for rv in free]
        self.names = {rv.name: model.rvs_to_values[rv].name for rv in free}
        self.system, self.flat_scale = built.system, built.data["flat_scale"]
        self.interweave, self.started, self.blocked = interweave, False, True
        self.rng = get_random_generator(rng)
        self.kernel: GibbsKernel | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "kernel": None}

    def reset_tuning(self) -> None:
        self.started = False

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        if self.kernel is None:
            self.kernel = GibbsKernel(Marginal(self.system), self.interweave)
        # PyMC starts every chain of a custom step at the same point, which would blunt R-hat.
        points = self._read(point) if self.started else starting_points(self.kernel.marginal, 1, self.rng)
        self.started = True
        values = self._write(self.kernel, next(self.kernel.run(points, 1, 1, self.rng))[0][:, 0])
        return {**point, **{self.names[name]: value for name, value in values.items()}}, [{}]

    def _layout(self) -> list[tuple[str, int, float]]:
        """The variables behind the kernel's coordinates, their lengths, and value / coordinate."""
        layout = []
        for group in (group for group in self.system.groups if group.estimated):
            layout.append((f"{group.name}_relative_sd", group.size, 1.0))
            if group.size > 1:  # the logit of (1 + r) / 2 is 2 atanh(r)
                layout.append((f"{group.name}_partial", group.size * (group.size - 1) // 2, 2.0))
        rest = self.system.parameters[sum(length for _, length, _ in layout) :]
        return layout + [(f"{parameter.variable}_position", 1, 1.0) for parameter in rest]

    def _read(self, point: dict[str, Array]) -> Array:
        parts = [np.ravel(point[self.names[name]]) / ratio for name, _, ratio in self._layout()]
        return np.concatenate([np.empty(0), *parts])[None]

    def _write(self, kernel: GibbsKernel, points: Array) -> dict[str, Array]:
        values, start = {}, 0
        for name, length, ratio in self._layout():
            value = points[0, start : start + length] * ratio
            values[name], start = value.reshape(()) if name.endswith("_position") else value, start + length
        parameters, position = (kernel.space.unpack(points), dict.fromkeys(range(len(self.system.groups)), 0))
        terms = [(index, term) for index, group in enumerate(kernel.system.groups) for term in group.terms]
        for (index, term), places in zip(terms, kernel.stack.places, strict=True):
            effect = kernel.state.x[places, :1]
            white = mix(np.linalg.pinv(parameters.roots[index]), effect)[:, :, 0]
            after = term.size
            for factor in term.factors:
                after //= factor.size
                if not isinstance(factor, Identity):
                    root = factor.root(parameters.values_at(0))
                    white = np.linalg.solve(root, white.reshape(-1, factor.size, after)).reshape(white.shape)
            values[latent_name(self.system.groups[index], position[index])] = white
            position[index] += 1
        if self.system.flat.names:
            values["flat_raw"] = kernel.state.flat[:, 0] / self.flat_scale
        return values
