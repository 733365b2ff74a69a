"""The factory that every model comes from."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..common.columns import with_named_index
from ..common.errors import InputError, choose, names
from ..common.parts import described, expect
from ..structures.base import Structure
from ..structures.time import AR1, RandomWalk
from .assembly import Assembly, Scales
from .counts import Binomial, Poisson
from .effects import Effect, Fixed
from .extensions import Extension
from .from_matrices import MatrixGroup, model_from_matrices
from .links import named_scales
from .model import Model
from .priors import Prior, as_prior
from .records.source import Indicator, Records
from .sources import SamplingCovariance, Source
from .targets import Aggregate, Change, Combination, Measured

if TYPE_CHECKING:
    import pymc


@dataclass(frozen=True)
class Caller:
    """What whoever runs a model file asks of the models that it makes. The file itself passes nothing on."""

    checks_posterior: bool = False  # itself, after changing the prior
    check_size: Callable[[int], object] = int  # raises if a fit could not hold so many values

    @contextmanager
    def building(self) -> Iterator[None]:
        token = _caller.set(self)
        try:
            yield
        finally:
            _caller.reset(token)


_caller: ContextVar[Caller] = ContextVar("caller", default=Caller())  # noqa: B039


class HierarchicalNormal(Model):
    """Y | X ~ N(A X, V) and X_g ~ N(0, tau_g ⊗ U_g), in the analyst's words.

    Args:
        domains: A row for each domain, with any columns that effects and targets name.
        components: The unknown quantities in each domain. Each is a target.
        effects: The parts that add up to the components.
        sources: The measurements: estimates with their standard errors, counts, or unit records.
        keys: The columns that identify a domain; by default all of them.
        covariances: Covariance between the errors of different sources.
        targets: Further things to report.
        prior: The prior of effects that name none; by default `PowerPrior()`.
        transform: "log", "logit" or "arcsine", to model the measurements on that scale.
        percent: Whether proportions under logit or arcsine are given in percent.
        within: Columns whose groups are constrained and ranked apart, such as "year".
        extend: A function that takes the PyMC model and adds likelihoods or constraints to it. NUTS then fits it.
        link: "log" or "logit". The effects add up on that scale, and the errors stay normal on the data's.
        per: Report rates for so many units, such as 100,000.
        variances: "estimated", if the standard errors are themselves estimates from samples of known sizes.
    """

    def __init__(
        self,
        domains: pd.DataFrame,
        components: str | Sequence[str],
        effects: Sequence[Fixed | Effect],
        sources: Sequence[Source | Binomial | Poisson | Records],
        *,
        keys: str | Sequence[str] | None = None,
        covariances: Sequence[SamplingCovariance] = (),
        targets: Sequence[Combination | Aggregate | Change | Measured | Indicator] = (),
        prior: Prior | None = None,
        transform: str | None = None,
        percent: bool = False,
        within: str | Sequence[str] = (),
        extend: Callable[["pymc.Model"], object] | None = None,
        link: str | None = None,
        per: float | None = None,
        variances: str = "known",
    ) -> None:
        _expect(effects, (Fixed, Effect), "effects")
        _expect(sources, (Source, Binomial, Poisson, Records), "sources")
        _expect(targets, (Combination, Aggregate, Change, Measured, Indicator), "targets")
        _expect(covariances, (SamplingCovariance,), "covariances")
        expect(domains, pd.DataFrame, "`domains`")
        _caller.get().check_size(len(domains) * len(names(components)))
        choose(variances, ["known", "estimated"], "kind of variances")
        scales = Scales(*named_scales(transform, link, percent), per, variances == "estimated")
        structures = (
            own.structure for own in effects if isinstance(own, Effect) and isinstance(own.structure, Structure)
        )
        in_time = [part.column for own in structures for part in own.parts() if isinstance(part, AR1 | RandomWalk)]
        assembly = Assembly(
            domains if keys is None else with_named_index(domains), keys, components, within, scales, in_time
        )
        model = assembly.model(effects, sources, covariances, targets, as_prior(prior))
        model.extension = None if extend is None else Extension.of(extend)
        try:
            super().__init__(**vars(_checked(model)))
        except InputError as error:
            named = [own for own in effects if isinstance(own, Effect) and f"ffect '{own.name}'" in str(error)]
            with named[0].blamed() if named else nullcontext():
                raise

    @classmethod
    def from_matrices(
        cls, y: Any, A: Any, V: Any, groups: Sequence[MatrixGroup], C: Any = None, labels: Any = None
    ) -> "HierarchicalNormal":
        """The model from the paper's matrices.

        The columns of A and C follow `groups`, and within a group run component by component. V is a
        matrix or its diagonal. C defaults to the identity, and `labels` names its rows. A NaN in y is
        a missing observation.
        """
        return Assembled(_checked(model_from_matrices(y, A, V, groups, C, labels)))

    def to_pymc(self, centred: bool = False) -> "pymc.Model":
        """This model in PyMC, with named dimensions and each target as a variable.

        The plain form is non-centred: `GibbsStep` works on it, and with proper priors it can be drawn from.
        `centred` standardises the effects on the data, which suits NUTS far better where they are precise.
        """
        from ..graph.pymc_model import build_pymc

        return build_pymc(self.of_effects(), centred)


class Assembled(HierarchicalNormal):
    """A `HierarchicalNormal` whose matrices are already made, as they are in a saved fit."""

    def __init__(self, model: Model) -> None:
        Model.__init__(self, **vars(model))


def _checked(model: Model) -> Model:
    return model if _caller.get().checks_posterior else model.checked()


def _expect(items: Any, kinds: tuple[type, ...], what: str) -> None:
    allowed = " or ".join(f"{kind.__name__}(...)" for kind in kinds)
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise InputError(f"`{what}` must be a list of {allowed}, in square brackets, and it is {described(items)}.")
    for item in items:
        if not isinstance(item, kinds):
            hint = " A structure goes inside Effect(name, structure)." if isinstance(item, Structure) else ""
            raise InputError(f"Each of `{what}` must be a {allowed}, and one is {described(item)}.{hint}")
