"""The evidence on counts, links, estimated variances and heavy tails."""

import numpy as np
import pandas as pd
from tables import CALIBRATION_HEAD, DATA, calibration_row, head, row

import composae as ca
from composae.models.examples import simulate

SCHOOLS = {"E": 100, "M": 50, "H": 50}  # sampled of each type


def stratified_sample(population, seed):
    rng = np.random.default_rng(seed)
    sample = pd.concat(own.sample(SCHOOLS[kind], random_state=rng) for kind, own in population.groupby("stype"))
    return sample.assign(schools=sample["stype"].map(population["stype"].value_counts()))


def county_means(population, seed):
    sample = stratified_sample(population, seed)
    table = ca.direct(sample, area="cname", value="api00", strata="stype", fpc="schools").set_index("area")
    counties = population.groupby("cname")[["meals", "ell", "api00"]].mean().rename_axis("area")
    return counties.join(table.fillna({"se": 0})[["estimate", "se", "n"]])


def small_samples(count=200):
    population, found = pd.read_csv(DATA / "api_population.csv"), []
    for seed in range(count):
        table, options = county_means(population, seed), {"covariates": "meals + ell"}
        reach = 1.645 * table["se"]
        results = {
            "direct": table.assign(
                mean=table["estimate"], lower=table["estimate"] - reach, upper=table["estimate"] + reach
            )
        }
        for name, data, more in [
            ("known variances, zeros blanked", table.assign(estimate=table["estimate"].where(table["se"] > 0)), {}),
            ("estimated variances", table, {"variances": "estimated"}),
        ]:
            results[name] = ca.fit(
                "fay-herriot", data, options=options | more, draws=250, seed=seed
            ).estimates.set_index("area")
        truth = table["api00"][table["n"] > 0]
        for name, own in results.items():
            own = own.loc[truth.index]
            found.append((name, ((own["mean"] - truth) ** 2).mean(), truth.between(own["lower"], own["upper"]).mean()))
    head(f"Sampled counties, in {count} samples", "RMSE", "90% coverage")
    for name, own in pd.DataFrame(found).groupby(0, sort=False):
        row(name, f"{own[1].mean() ** 0.5:.1f}", f"{100 * own[2].mean():.1f} ± {100 * own[2].sem():.1f}")


def wild_years():
    table = pd.read_csv(DATA / "snap_error_rates.csv")
    head("Forecast of 2024, rho 0.7", "Mean width", "90% coverage", "CRPS")
    for tails in (None, 4):
        fit = ca.fit(
            "welfare", table.query("year < 2024"), options={"rho": 0.7, "forecast": 2024, "tails": tails}, draws=5000
        )
        both, draws = fit.estimates.query("target == 'measured_rate'").merge(table), fit.draws("measured_rate").values
        crps = (
            np.abs(draws - both["reported"].to_numpy()).mean()
            - np.abs(draws - np.roll(draws, len(draws) // 2, 0)).mean() / 2
        )
        inside = both["reported"].between(both["lower"], both["upper"]).sum()
        row(
            f"tails={tails}" if tails else "normal",
            f"{(both['upper'] - both['lower']).mean():.1f}",
            f"{inside} of {len(both)}",
            f"{crps:.2f}",
        )


def batting():
    table = pd.read_csv(DATA / "baseball.csv")
    fit = ca.fit("proportions", table, columns={"area": "player", "events": "hits", "trials": "at_bats"}, draws=5000)
    both = fit.estimates.merge(table)
    head("Baseball", "Raw average", "Posterior mean")
    row("RMSE", *(f"{((both[name] - both['rest_average']) ** 2).mean() ** 0.5:.3f}" for name in ("direct", "mean")))


def real_beyond_normal():
    if not DATA.is_dir():
        return print("../shared/data is absent.")
    for section in (batting, wild_years, small_samples):
        section()
        print()


def calibration_beyond_normal():
    hospitals, cases, areas = simulate.hospitals(25), simulate.cases(25), simulate.areas(25)[0]
    areas = areas.assign(n=np.resize([1, 2, 3, 5, 9], 25))
    rare, rate = {"coefficient_prior": "normal(-6.5, 0.5)"}, {"coefficient_prior": "normal(0, 0.5)"}
    hidden = {"options": {"suppressed": (1, 9)}}
    head("Kind", *CALIBRATION_HEAD)
    for number, (name, model, table, scale, sampler, keywords) in enumerate(
        [
            ("Binomial", "proportions", hospitals, 0.7, "collapsed", {}),
            ("Binomial, four counts in five zero", "proportions", hospitals, 1, "collapsed", rare),
            (
                "Poisson, BYM2",
                "event-rates",
                cases,
                0.7,
                "collapsed",
                {"options": {"neighbours": simulate.areas(25)[1]}},
            ),
            ("Poisson, four counts in five zero", "event-rates", cases.assign(exposure=0.15), 1, "collapsed", rate),
            ("Suppressed from 1 to 9", "event-rates", cases, 0.7, "collapsed", hidden),
            ("Log link", "fay-herriot", areas.assign(se=8), 0.7, "collapsed", {"options": {"link": "log"}}),
            (
                "Logit link",
                "fay-herriot",
                areas.assign(se=8),
                0.7,
                "collapsed",
                {"options": {"link": "logit", "percent": True}},
            ),
            ("Estimated variances", "fay-herriot", areas, 3, "collapsed", {"options": {"variances": "estimated"}}),
            ("Estimated tails", "fay-herriot", areas, 3, "collapsed", {"options": {"tails": "estimated"}}),
            (
                "Tails of 4, estimated variances",
                "fay-herriot",
                areas,
                3,
                "gibbs",
                {"options": {"tails": 4, "variances": "estimated"}},
            ),
        ],
        start=100,
    ):
        calibration_row(name, number, model, [table], scale, sampler, 500, draws=100, **keywords)


SECTIONS = (real_beyond_normal, calibration_beyond_normal)
