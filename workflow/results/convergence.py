"""The verdict on a fit's convergence."""

from ..estimators.samplers.diagnostics import LEAST_ESS, R_HAT
from .posterior import Posterior, Run

_MOST_DIVERGENT = 0.005


def meets_limits(run: Run) -> bool:
    return run.r_hat <= R_HAT and min(run.bulk_ess, run.tail_ess) >= LEAST_ESS


def converged(fit: Posterior) -> bool:
    run, count = fit.run, fit.parameters.shape[0] * fit.parameters.shape[1]
    return (meets_limits(run) or run.missed_by_chance) and run.divergences <= _MOST_DIVERGENT * count


def verdict(fit: Posterior) -> str:
    run = fit.run
    figures = f"largest R-hat {run.r_hat:.3f}, smallest effective sample size {min(run.bulk_ess, run.tail_ess):,.0f}"
    figures += f", {run.divergences} divergent transition(s)" if run.divergences else ""
    if converged(fit):
        chance = ", which the worst of so many estimates would show by chance" if run.missed_by_chance else ""
        return f"Converged: {figures}{chance}."
    steps = ["leave out --draws, so that sampling goes on until it converges"] if "draws" in run.options else []
    if fit.model.needs_pymc:
        steps += ["lengthen warm-up with --tune", "write a hard constraint as a steep, smooth one"]
    else:
        other = "nuts" if fit.model.system.linked else "gibbs"
        steps += ["use the default sampler"] if run.sampler != "collapsed" else [f"check with --sampler {other}"]
    steps += ["give a proper prior with --prior", "drop an effect that the data say little about"]
    return (
        f"NOT CONVERGED: {figures}; R-hat should be at most {R_HAT} and the sample size at least {LEAST_ESS}. "
        f"Do not publish these numbers. Things to try: {'; '.join(steps)}."
    )
