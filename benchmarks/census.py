"""A simulated census, and its poverty indicators by composae or by svy-sae. `python census.py STEP FOLDER [SIZE]`.

It imports neither package until its step runs, since each has its own environment.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet

AREAS, SAMPLED_AREAS, SAMPLED_EACH, LINE = 1000, 800, 20, 6000.0
COVARIATES = ["x1", "x2", "x3", "x4", "x5"]


def write(folder, households=2_500_000):
    """The census, in no order of area; the sample; and each area's true head count and gap."""
    rng, households = np.random.default_rng(1), int(households)
    effects, centres = rng.normal(0, 0.15, AREAS), rng.normal(0, 0.3, AREAS)
    sums, writer = np.zeros((3, AREAS)), None
    for _ in range(households // 500_000):
        area = rng.integers(AREAS, size=500_000)
        x = rng.standard_normal((5, len(area))) + centres[area]
        x[3:] = x[3:] > 0.5
        income = np.exp(9.2 + [0.2, -0.1, 0.1, 0.15, -0.2] @ x + effects[area] + rng.normal(0, 0.5, len(area)))
        sums += [np.bincount(area, own, AREAS) for own in (None, income < LINE, np.maximum(1 - income / LINE, 0))]
        table = pyarrow.table({"area": area, **dict(zip(COVARIATES, x, strict=True))})
        if writer is None:
            writer = pyarrow.parquet.ParquetWriter(f"{folder}/census.parquet", table.schema)
            rows = np.concatenate([np.flatnonzero(area == k)[:SAMPLED_EACH] for k in range(SAMPLED_AREAS)])
            sample = table.append_column("income", [income]).take(rows)
            pyarrow.parquet.write_table(sample, f"{folder}/sample.parquet")
        writer.write_table(table)
    writer.close()
    np.save(f"{folder}/truth.npy", sums[1:] / sums[0])


def ours(folder):
    import composae as ca

    options = {
        "covariates": " + ".join(COVARIATES),
        "transform": "log",
        "indicators": "head_count,gap",
        "poverty_line": LINE,
    }
    tables = f"{folder}/sample.parquet", f"{folder}/census.parquet"
    fit = ca.fit("unit-level", *tables, columns={"outcome": "income"}, options=options, draws=250)
    return [
        fit.estimates.query("target == @name")[["mean", "lower", "upper"]].to_numpy().T
        for name in ("head_count", "gap")
    ]


def theirs(folder):
    import polars
    import svy_sae

    sample, census = (polars.read_parquet(f"{folder}/{name}.parquet") for name in ("sample", "census"))
    result = svy_sae.UnitLevel(sample).ebp(
        "income",
        x=COVARIATES,
        area="area",
        pop_data=census,
        transformation="log",
        threshold=LINE,
        n_mc=50,
        n_reps=50,
        rstate=1,
    )
    found = {(own.indicator, int(own.area)): (own.pred, own.lci, own.uci) for own in result.prediction}
    return [np.transpose([found[name, area] for area in range(AREAS)]) for name in ("Poverty Headcount", "Poverty Gap")]


def scored(side, folder, runs=2):
    """Prints the last run's seconds, from the files to the estimates, and then each indicator's RMSE and coverage."""
    for _ in range(int(runs)):
        began = time.perf_counter()
        found = np.array(side(folder))
        seconds = time.perf_counter() - began
    truth = np.load(Path(folder) / "truth.npy")
    covered = ((found[:, 1] <= truth) & (truth <= found[:, 2])).mean(axis=1)
    print(seconds, *np.sqrt(((found[:, 0] - truth) ** 2).mean(axis=1)), *covered)


if __name__ == "__main__":
    step, *arguments = sys.argv[1:]
    write(*arguments) if step == "write" else scored({"ours": ours, "theirs": theirs}[step], *arguments)
