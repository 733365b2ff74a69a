"""A fit as ArviZ's groups, in plain arrays: xarray takes a second to import, and saving does without it."""

from dataclasses import dataclass

import numpy as np

from ..estimators.checks.held_out import pointwise
from ..estimators.checks.leave_one_out import conditional_predictions, normal_log_density
from ..estimators.checks.predictive import measure
from ..estimators.simulation import prior_further, prior_point, simulate_model
from ..estimators.threads import threads
from ..models.common.arrays import Array
from ..models.factory.model import COEFFICIENTS, Model
from ..models.factory.propriety.priors import why_improper
from .model_checks import to_data_scale
from .posterior import Posterior, observation_means, target_values

MOST_SAVED = 10_000_000  # draws times observations, 80 MB a group; a larger fit's file has the draws and data alone
MOST_IN_MEMORY = 200_000_000  # the same, for `to_arviz`; making the groups takes some 6 GB there
_DEARER = 5  # a model that is not normal takes an integral for each value, so its file holds this many times fewer
_PRIOR_DRAWS = 500  # as PyMC takes
_SAMPLE, _OBSERVATION = ("chain", "draw"), ("observation",)

Variables = dict[str, tuple[tuple[str, ...], Array]]  # by name, the dimensions and values


@dataclass
class Group:
    variables: Variables
    coords: Variables


def pointwise_size(fit: Posterior) -> int:
    return fit.parameters.shape[0] * fit.parameters.shape[1] * len(fit.model.system.y)


def basic_groups(fit: Posterior) -> dict[str, Group]:
    """Those that take no calculation."""
    model, seen = fit.model, fit.model.observations
    posterior = _draws(model, fit.parameters, fit.values, fit.added)
    rows: Variables = {"observation": (_OBSERVATION, model.observation_labels)}
    groups = {
        "posterior": posterior,
        "observed_data": Group({"y": (_OBSERVATION, seen["value"].to_numpy())}, rows),
        "constant_data": Group({"se": (_OBSERVATION, seen["se"].to_numpy())}, rows),
    }
    groups = groups if model.records is None else {"posterior": posterior}  # the records are not passed on
    return groups | ({"sample_stats": _statistics(fit.stats)} if fit.stats else {})


def all_groups(fit: Posterior, held_out: bool = True) -> dict[str, Group]:
    if fit.model.records is not None:
        return basic_groups(fit)
    model, variances, sample = fit.model, fit.variance_draws, fit.parameters.shape[:2]
    groups, rng = basic_groups(fit), np.random.default_rng([fit.run.seed, 5])
    if not fit.stats:  # the collapsed sampler keeps none for a normal model
        groups["sample_stats"] = _statistics({"lp": variances.marginal.log_posterior(variances.points).reshape(sample)})
    if model.extension is None:
        groups |= _held_out(fit, rng) | ({} if why_improper(model.system) else _prior(fit, rng))
    if not held_out or (model.extension is not None and model.measuring is not None):
        replicates = measure(model.system, observation_means(fit, np.arange(np.prod(sample))), rng, fit.further())
        groups["posterior_predictive"] = _pointwise(model, model.transform.back(replicates), sample)
    return groups


def _steps(sample: tuple[int, ...]) -> Variables:
    return {name: ((name,), np.arange(count)) for name, count in zip(_SAMPLE, sample, strict=False)}


def _statistics(stats: dict[str, Array]) -> Group:
    return Group({name: (_SAMPLE, own) for name, own in stats.items()}, _steps(next(iter(stats.values())).shape))


def _draws(model: Model, parameters: Array, values: dict[str, Array], added: dict[str, Array]) -> Group:
    draws: Variables = {p.variable: (_SAMPLE, parameters[:, :, k]) for k, p in enumerate(model.system.parameters)}
    coords = _steps(parameters.shape)
    for target in model.targets.values():
        draws[target.name] = ((*_SAMPLE, target.dimension), values[target.name])
        coords[target.dimension] = ((target.dimension,), target.labels.to_numpy())
    if model.coefficients:
        draws[COEFFICIENTS] = ((*_SAMPLE, "coefficient"), values[COEFFICIENTS])
        coords["coefficient"] = (("coefficient",), np.array(model.coefficients, dtype=object))
    for key in (key for key in model.keys if key not in coords and key not in draws and " " not in key):
        coords[key] = ((model.target(None).dimension,), model.domains[key].to_numpy())
    for name, own in added.items():
        draws[name] = ((*_SAMPLE, *(f"{name}_dim_{k}" for k in range(own.ndim - 2))), own)
    for index, tails in model.system.tailed.items():
        name, dimension = model.system.groups[index].scale_variable, f"{model.system.groups[index].name}_level"
        draws[name] = ((*_SAMPLE, dimension), added[name])
        coords[dimension] = ((dimension,), np.array(tails.labels, dtype=object))
    return Group(draws, coords)


def _pointwise(model: Model, values: Array, sample: tuple[int, ...], rows: Array | slice = slice(None)) -> Group:
    """From values of shape (observations, draws)."""
    coords = _steps(sample) | {"observation": (_OBSERVATION, model.observation_labels[rows])}
    return Group({"y": ((*_SAMPLE, *_OBSERVATION), values[rows].T.reshape(*sample, -1))}, coords)


def _held_out(fit: Posterior, rng: np.random.Generator) -> dict[str, Group]:
    """Each observation's density given the others and the variances, and a draw from that same distribution.

    ArviZ weights the draws by the densities. Draws that had seen their own observation would make a right model's
    LOO-PIT look wrong. An observation that the others cannot predict has no density, and is drawn around itself.
    """
    model, sample, system = fit.model, fit.parameters.shape[:2], fit.model.system
    density, replicates = _normal_pointwise(fit, rng) if system.normal else pointwise(fit.held_out, rng)
    if not system.normal and (lacking := np.isnan(replicates).any(axis=1)).any():
        means = observation_means(fit, np.arange(np.prod(sample)))
        replicates[lacking] = measure(system, means, rng, fit.further())[lacking]
    density += to_data_scale(fit)[:, None]
    usable = np.asarray(~np.isnan(density).any(axis=1))
    with np.errstate(over="ignore"):
        groups = {"posterior_predictive": _pointwise(model, model.transform.back(replicates), sample)}
    return groups | ({"log_likelihood": _pointwise(model, density, sample, usable)} if usable.any() else {})


def _normal_pointwise(fit: Posterior, rng: np.random.Generator) -> tuple[Array, Array]:
    system, variances = fit.model.system, fit.variance_draws
    with threads(fit.cores) as mapper:
        errors, precisions = conditional_predictions(variances.marginal, variances.points, mapper)
    density, lacking = normal_log_density(errors, precisions), np.isnan(precisions[:, 0])
    errors[lacking] = 0
    with np.errstate(divide="ignore"):
        precisions[lacking] = 1 / (2 * system.covariance.diagonal()[lacking, None])
    return density, system.y[:, None] - errors + rng.standard_normal(errors.shape) / np.sqrt(precisions)


def _prior(fit: Posterior, rng: np.random.Generator) -> dict[str, Group]:
    model, space = fit.model, fit.variance_draws.space
    points = np.vstack([prior_point(space, rng) for _ in range(_PRIOR_DRAWS)])
    parameters, outputs, data, drawn = space.unpack(points), [], [], []
    with np.errstate(all="ignore"):
        for k in range(_PRIOR_DRAWS):
            further = prior_further(model.system, rng)
            true, scales, other = simulate_model(model, parameters[k : k + 1], further, None, rng)
            outputs.append(true)
            data.append(other.observations["value"].to_numpy())
            drawn.append({name: own[0] for name, own in further.items()} | scales)
        added = {name: np.array([[own[name] for own in drawn]]) for name in drawn[0]}
        values = target_values(model, np.array([outputs]), fit.run.seed, added)
    return {
        "prior": _draws(model, space.natural(points)[None], values, added),
        "prior_predictive": _pointwise(model, np.transpose(data), (1, _PRIOR_DRAWS)),
    }


def saved_groups(fit: Posterior) -> dict[str, Group]:
    most = MOST_SAVED if fit.model.system.normal else MOST_SAVED // _DEARER
    return all_groups(fit) if pointwise_size(fit) <= most else basic_groups(fit)
