"""The benchmark models as a practised user would write them in PyMC: non-centred, under nutpie's defaults.

They have composae's default priors and share no code with it. As a script, this is the whole
analysis: `python baselines.py MODEL OUT TABLE...`.
"""

import sys
import time
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt


def pair(name: str, shape: tuple[int, ...], scale: float) -> tuple:
    """Two correlated effects, with uniform priors on their standard deviations and correlation."""
    sd = pm.Deterministic(f"{name}_sd", scale * pm.HalfFlat(f"{name}_relative", shape=2))
    corr = pm.Uniform(f"{name}_corr", -1, 1)
    z = pm.Normal(f"{name}_z", shape=(2, *shape))
    return sd[0] * z[0], sd[1] * (corr * z[0] + pt.sqrt(1 - corr**2) * z[1])


def observe(table: pd.DataFrame, column: str, mean: object) -> None:
    pm.Normal(f"{column}_seen", mean, table[f"{column}_se"].to_numpy(), observed=table[column].to_numpy())


def ward(table: pd.DataFrame) -> pm.Model:
    with pm.Model() as model:
        intercept, effects = pm.Flat("intercept", shape=2), pair("ward", (len(table),), 1.0)
        severity, bias = (pm.Deterministic(f"target_{m}", intercept[m] + effects[m]) for m in range(2))
        observe(table, "reported", severity + bias)
        observe(table, "bias", bias)
    return model


def welfare(table: pd.DataFrame, rho: float = 0.7) -> pm.Model:
    table = table.sort_values(["state", "year"])
    states, years = table["state"].nunique(), np.unique(table["year"])
    root = np.linalg.cholesky(rho ** np.abs(years[:, None] - years))
    with pm.Model() as model:
        intercept = pm.Flat("intercept", shape=2)
        state, year = pair("state", (states,), 1.0), pair("year", (len(years),), 1.0)
        cell = pair("cell", (states, len(years)), 1.0)
        rate, bias = (
            pm.Deterministic(f"target_{m}", (intercept[m] + state[m][:, None] + (year[m] + cell[m]) @ root.T).ravel())
            for m in range(2)
        )
        observe(table, "reported", rate + bias)
        observe(table, "bias", bias)
    return model


def poststrata(table: pd.DataFrame, eps: pd.DataFrame) -> pm.Model:
    count, shares = len(table), (table["population"] / table["population"].sum()).to_numpy()
    same = sum(np.equal.outer(*[table[c].to_numpy()] * 2) for c in ("tenure", "race", "urbanicity", "region"))
    root = np.linalg.cholesky((np.eye(count) + same) / 5)
    members = np.equal.outer(eps["eps"].to_numpy(), table["eps"].to_numpy()) * shares
    with pm.Model() as model:
        plain, scaled, similar = (pair(name, (count,), 0.01) for name in ("plain", "scaled", "similar"))
        sums = [
            plain[m] + np.sqrt(table["undercount"].to_numpy() + 0.04) * scaled[m] + root @ similar[m] for m in range(2)
        ]
        undercount, bias = (pm.Deterministic(f"target_{m}", sums[m] - (shares * sums[m]).sum()) for m in range(2))
        observe(table, "undercount", undercount - bias)
        observe(eps, "bias", members / members.sum(axis=1, keepdims=True) @ bias)
    return model


def bym2_predictor(covariate: pd.Series, areas: pd.Series, pairs: pd.DataFrame) -> object:
    """A regression and a BYM2 effect. `pm.ICAR` needs a connected map; a small one with islands takes a dense root."""
    count, index = len(areas), pd.Index(areas)
    graph = np.zeros((count, count), dtype=int)
    pairs = pairs.dropna()
    graph[index.get_indexer(pairs["area"]), index.get_indexer(pairs["neighbour"])] = 1
    graph |= graph.T
    islands, laplacian = graph.sum(axis=1) == 0, np.diag(graph.sum(axis=1)) - graph
    inverse = np.linalg.pinv(laplacian) if islands.any() else np.linalg.inv(laplacian + 1 / count) - 1 / count
    scale = np.exp(np.log(np.diag(inverse)[~islands]).mean())
    beta, sd, mixing = pm.Flat("beta", shape=2), pm.HalfFlat("area_sd"), pm.Uniform("area_mixing", 0, 1)
    if islands.any():
        values, vectors = np.linalg.eigh(inverse / scale + np.diag(islands))
        smooth = (vectors * np.sqrt(np.abs(values))) @ pm.Normal("smooth", shape=count)
    else:
        smooth = pm.ICAR("smooth", W=graph) / np.sqrt(scale)
    effect = sd * (pt.sqrt(1 - mixing) * pm.Normal("plain", shape=count) + pt.sqrt(mixing) * smooth)
    return beta[0] + beta[1] * ((covariate - covariate.mean()) / covariate.std()).to_numpy() + effect


def bym2(table: pd.DataFrame, pairs: pd.DataFrame) -> pm.Model:
    with pm.Model() as model:
        value = pm.Deterministic("target_0", bym2_predictor(table["income"], table["area"], pairs))
        pm.Normal("seen", value, table["se"].to_numpy(), observed=table["estimate"].to_numpy())
    return model


def disease_map(table: pd.DataFrame, pairs: pd.DataFrame) -> pm.Model:
    with pm.Model() as model:
        rate = pm.Deterministic("target_0", pt.exp(bym2_predictor(table["x"], table["area"], pairs)))
        pm.Poisson("seen", rate * table["exposure"].to_numpy(), observed=table["events"].to_numpy())
    return model


def hospitals(table: pd.DataFrame) -> pm.Model:
    with pm.Model() as model:
        odds = pm.Flat("intercept") + pm.HalfFlat("area_sd") * pm.Normal("z", shape=len(table))
        pm.Deterministic("target_0", pt.sigmoid(odds))
        pm.Binomial("seen", table["trials"].to_numpy(), logit_p=odds, observed=table["events"].to_numpy())
    return model


def welfare_tails(table: pd.DataFrame, rho: float = 0.7, nu: float = 4) -> pm.Model:
    """The rates are precise, so they are centred. Each state's scale is integrated out, to a multivariate t."""
    table = table.sort_values(["state", "year"])
    states, years = table["state"].nunique(), np.unique(table["year"])
    root = np.linalg.cholesky(rho ** np.abs(years[:, None] - years))
    with pm.Model() as model:
        state_sd, year_sd, cell_sd = (pm.HalfFlat(f"{name}_sd") for name in ("state", "year", "cell"))
        level = pm.Flat("intercept") + year_sd * (root @ pm.Normal("year_z", shape=len(years)))
        rate = pm.Flat("target_0", shape=(states, len(years)))
        white = (rate - level - state_sd * pm.Normal("state_z", shape=(states, 1))) @ np.linalg.inv(root).T / cell_sd
        pm.Potential(
            "cells", -(nu + len(years)) / 2 * pt.log1p((white**2).sum(axis=1) / nu) - len(years) * pt.log(cell_sd)
        )
        observe(table, "reported", rate.ravel())
    return model


def compile_model(model: pm.Model) -> object:
    reported = [n for n in model.named_vars if n.startswith("target") or n.endswith(("_sd", "_corr", "_mixing"))]
    return nutpie.compile_pymc_model(model, var_names=reported), reported


def sample(compiled: tuple, seed: int, cores: int | None = 1) -> tuple[np.ndarray, float, int]:
    """Draws of the targets and parameters as (chains, draws, variables), the seconds taken, and divergences."""
    began = time.perf_counter()
    trace = nutpie.sample(
        compiled[0], chains=4, draws=1000, cores=cores, seed=seed, progress_bar=False, save_warmup=False
    )
    seconds = time.perf_counter() - began
    draws = np.concatenate([trace["posterior"][name].values.reshape(4, 1000, -1) for name in compiled[1]], axis=2)
    return draws, seconds, int(trace["sample_stats"]["diverging"].sum())


if __name__ == "__main__":
    built = globals()[sys.argv[1]](*map(pd.read_csv, sys.argv[3:]))
    draws = sample(compile_model(built), seed=1, cores=None)[0].reshape(4000, -1)
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    Path(sys.argv[2]).mkdir(exist_ok=True)
    summary = pd.DataFrame({"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper})
    summary.to_csv(Path(sys.argv[2]) / "estimates.csv")
