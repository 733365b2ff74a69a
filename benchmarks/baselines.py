"""The benchmark models as a practised user would write them in PyMC: non-centred, under nutpie's defaults.

They have composae's default priors and share no code with it. As a script, this is the whole
analysis of a welfare table: `python baselines.py TABLE OUT`.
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


def bym2(table: pd.DataFrame, pairs: pd.DataFrame) -> pm.Model:
    """For a connected map."""
    count, index = len(table), pd.Index(table["area"])
    graph = np.zeros((count, count), dtype=int)
    graph[index.get_indexer(pairs["area"]), index.get_indexer(pairs["neighbour"])] = 1
    graph += graph.T
    laplacian = np.diag(graph.sum(axis=1)) - graph
    scale = np.exp(np.log(np.diag(np.linalg.inv(laplacian + 1 / count)) - 1 / count).mean())
    income = ((table["income"] - table["income"].mean()) / table["income"].std()).to_numpy()
    with pm.Model() as model:
        beta, sd, mixing = pm.Flat("beta", shape=2), pm.HalfFlat("area_sd"), pm.Uniform("area_mixing", 0, 1)
        smooth, plain = pm.ICAR("smooth", W=graph), pm.Normal("plain", shape=count)
        effect = sd * (pt.sqrt(1 - mixing) * plain + pt.sqrt(mixing / scale) * smooth)
        value = pm.Deterministic("target_0", beta[0] + beta[1] * income + effect)
        pm.Normal("seen", value, table["se"].to_numpy(), observed=table["estimate"].to_numpy())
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
    draws = sample(compile_model(welfare(pd.read_csv(sys.argv[1]))), seed=1, cores=None)[0].reshape(4000, -1)
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    Path(sys.argv[2]).mkdir(exist_ok=True)
    summary = pd.DataFrame({"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper})
    summary.to_csv(Path(sys.argv[2]) / "estimates.csv")
