"""The evidence on direct estimates and the unit-level model."""

import numpy as np
import pandas as pd
from beyond_normal import stratified_sample
from tables import CALIBRATION_HEAD, DATA, calibration_row, head, row

import composae as ca
from composae.estimators.checks.uniformity import KEPT, p_value
from composae.estimators.from_draws.summaries import spaced
from composae.models.examples import simulate

INDICATORS = {"mean": "Mean", "head_count": "Head_Count", "gap": "Poverty_Gap", "gini": "Gini", "median": "Median"}


def schools(count=200):
    population, found = pd.read_csv(DATA / "api_population.csv"), []
    counties = population.groupby("cname")[["meals", "ell", "api00"]].mean().rename_axis("area")
    roles = {"area": "cname", "outcome": "api00"}
    for seed in range(count):
        sample, fitting = stratified_sample(population, seed), {"draws": 250, "seed": seed}
        table = ca.direct(sample, area="cname", value="api00", strata="stype", fpc="schools")
        reach, areas = 1.645 * table["se"].fillna(0), counties.reset_index().merge(table, how="left")
        results = {
            "direct": table.eval("mean = estimate").assign(
                lower=table["estimate"] - reach, upper=table["estimate"] + reach
            ),
            "area-level, estimated variances": ca.fit(
                "fay-herriot", areas, options={"covariates": "meals + ell", "variances": "estimated"}, **fitting
            ).estimates,
        }
        for covariates in ("meals + ell", "meals + ell + stype"):
            census = population[["cname", "meals", "ell", "stype"]]
            fit = ca.fit("unit-level", sample, census, columns=roles, options={"covariates": covariates}, **fitting)
            results[f"unit-level, `{covariates}`"] = fit.estimates.rename(columns={"cname": "area"})
        for name, own in results.items():
            own = own.set_index("area").reindex(counties.index)
            scores = {
                "error": (own["mean"] - counties["api00"]) ** 2,
                "covered": counties["api00"].between(own["lower"], own["upper"]),
            }
            found.append(pd.DataFrame(scores).assign(name=name, sampled=counties.index.isin(table["area"])).dropna())
    head(f"County means, in {count} samples", "Sampled: RMSE", "90% coverage", "Unsampled: RMSE", "90% coverage")
    for name, own in pd.concat(found).groupby("name", sort=False):
        parts = (own[own["sampled"] == sampled] for sampled in (True, False))
        cells = ((f"{part['error'].mean() ** 0.5:.1f}", f"{100 * part['covered'].mean():.1f}") for part in parts)
        row(name, *(cell.replace("nan", "") for pair in cells for cell in pair))


def austria():
    sample, census, truth = (
        pd.read_csv(DATA.parent / f"simulated/eusilc_{name}.csv") for name in ("sample", "population", "truth")
    )
    options = {
        "covariates": " + ".join(sample.loc[:, "gender":"tax_adj"]),
        "indicators": ",".join(INDICATORS),
        "poverty_line": 10885.33,
    }
    fits = {
        transform: ca.fit(
            "unit-level",
            sample,
            census,
            columns={"area": "district", "outcome": "eqIncome"},
            options=options | {"transform": transform},
        )
        for transform in ("log", "box-cox")
    }
    peer = pd.read_csv(DATA.parent / "reference/eusilc_ref_scores.csv").query(
        "districts == 'sampled' and method != 'direct'"
    )
    head("Indicator", "RMSE: direct", "log", "Box–Cox", "emdi's best", "Box–Cox coverage: sampled", "unsampled")
    for name, column in INDICATORS.items():
        log, best = (fit.estimates.groupby("target").get_group(name).merge(truth) for fit in fits.values())
        errors = [
            (own[which] - own[column])[~own["predicted"]]
            for own, which in ((best, "direct"), (log, "mean"), (best, "mean"))
        ]
        scores = [*(own.pow(2).mean() ** 0.5 for own in errors), peer.loc[peer["indicator"] == column, "rmse"].min()]
        covered = best[column].between(best["lower"], best["upper"]).groupby(best["predicted"]).agg(["sum", "size"])
        row(
            name,
            *(f"{own:.4f}" if own < 1 else f"{own:,.0f}" for own in scores),
            *(f"{a} of {b}" for a, b in covered.to_numpy()),
        )
    print(*(f"\n{name}: {fit.findings['title'].unique().tolist()}" for name, fit in fits.items()))


def real_records():
    if not DATA.is_dir():
        return print("../shared/data is absent.")
    for section in (austria, schools):
        section()
        print()


def whole_populations(count=500):
    """Draw a whole population from the model and a sample from that, and rank the population's true indicators.

    The unit sd is log-uniform, where the fit's prior is uniform. Its posterior is too narrow for that to matter.
    """
    census, ranks = simulate.households(12, 60)[1], []
    area, size = pd.factorize(census["area"])[0], len(census)
    options = {"covariates": "schooling", "transform": "log", "indicators": "gap,gini,median", "poverty_line": 4.0}
    for seed in range(count):
        rng = np.random.default_rng([8, seed])
        effects = abs(rng.normal(0, 0.3)) * rng.standard_normal(12)
        incomes = np.exp(
            0.1 * census["schooling"] + effects[area] + 0.2 * 4 ** rng.random() * rng.standard_normal(size)
        )
        sample = census.assign(outcome=incomes)[(rng.random(size) < 0.25) & (area > 0)]
        fit = ca.fit("unit-level", sample, census, options=options, prior="half-normal(0.3)", draws=100, seed=seed)
        ranks.append({})
        for k, kind in enumerate(("unsampled", "sampled")):
            y = incomes[area == k].to_numpy()
            gini = np.abs(y - y[:, None]).mean() / (2 * y.mean())
            true = {"mean": y.mean(), "gap": np.maximum(1 - y / 4, 0).mean(), "gini": gini, "median": np.median(y)}
            for name, value in true.items():
                draws = fit.draws(name).values[spaced(400, KEPT), k]
                tied = np.isclose(draws, value, rtol=1e-6, atol=0)
                ranks[-1][name, kind] = (draws < value)[~tied].sum() + rng.integers(tied.sum() + 1)
    tests = pd.DataFrame(ranks).apply(lambda own: p_value(own.to_numpy()))
    row(
        "Indicators of whole populations",
        12,
        "collapsed",
        "half-normal(0.3)",
        count,
        len(tests),
        f"{min(tests.min() * len(tests), 1):.2f}",
        0,
    )


def calibration_records():
    survey, census = simulate.households(20, 60, 8)
    survey["village"] = np.arange(len(survey)) % 2
    head("Kind", *CALIBRATION_HEAD)
    for number, (name, sample, options) in enumerate(
        [
            ("Records, with clusters", survey, {"covariates": "schooling", "transform": "log", "cluster": "village"}),
            ("Yes-or-no records", survey.eval("outcome = 1 * (outcome < 12000)"), {"covariates": "urban"}),
        ],
        start=200,
    ):
        calibration_row(name, number, "unit-level", [sample, census], 0.5, "collapsed", 500, draws=100, options=options)
    whole_populations()


SECTIONS = (real_records, calibration_records)
