"""The tables of docs/evidence.md. `python evidence.py [SECTION...]`; a stopped run resumes from out/evidence."""

import sys
import warnings
from collections import Counter

import beyond_normal
import from_records
import numpy as np
import pandas as pd
from scipy.special import ndtr, softmax
from tables import CALIBRATION_HEAD, DATA, OUT, calibration_row, head, row

import composae as ca
from composae.models.examples import simulate

WARDS, POSTSTRATA, EPS_BIAS, EPS = (ca.example(name) for name in ("wards", "poststrata", "eps_bias", "eps"))
RATES, AREAS = simulate.welfare(12, 6), ca.example("areas")


def truth(effect, first, second, corr, parts):
    return {f"{effect}.sd_{parts[0]}": first, f"{effect}.sd_{parts[1]}": second, f"{effect}.corr": corr}


def conditions():
    """Each of the paper's examples as usual, with few domains, and with a variance near zero."""
    ward = truth("ward", 0.4, 0.3, -0.3, ("severity", "bias"))
    yield "ward-severity", "40 wards", [WARDS], {"truth": ward}
    yield "ward-severity", "6 wards", [WARDS[:6]], {"truth": ward}
    yield "ward-severity", "bias sd near zero", [WARDS], {"truth": ward | {"ward.sd_bias": 0.003}}
    yield "ward-severity", "severity sd near zero", [WARDS], {"truth": ward | {"ward.sd_severity": 0.004}}
    yield "ward-severity", "t effects, 3 df", [WARDS], {"truth": ward, "tails": 3}
    yield "ward-severity", "errors 1.5 x stated", [WARDS], {"truth": ward, "error_scale": 1.5}

    parts = ("undercount", "bias")
    plain = truth("independent", 0.012, 0.004, 0.3, parts)
    yield "census-eps", "12 EPS", [EPS], {"truth": plain}
    yield "census-eps", "6 EPS", [EPS[:6]], {"truth": plain}
    yield "census-eps", "bias sd near zero", [EPS], {"truth": plain | {"independent.sd_bias": 0.00004}}

    both = {"options": {"structures": "independent,similarity"}}
    mixed = truth("independent", 0.008, 0.003, 0.3, parts) | truth("similarity", 0.02, 0.006, 0.3, parts)
    few = [table[table["eps"].str.startswith("group A")] for table in (POSTSTRATA, EPS_BIAS)]
    tiny = {"independent.sd_bias": 0.00003, "similarity.sd_bias": 0.00006}
    yield "census-poststrata", "48 in 12 EPS", [POSTSTRATA, EPS_BIAS], {"truth": mixed, **both}
    yield "census-poststrata", "16 in 4 EPS", few, {"truth": plain}
    yield "census-poststrata", "bias sds near zero", [POSTSTRATA, EPS_BIAS], {"truth": mixed | tiny, **both}

    parts = ("error_rate", "bias")
    rates = truth("state", 1.6, 0.6, -0.4, parts) | truth("year", 0.8, 0.2, 0, parts)
    rates |= truth("state_year", 1.0, 0.3, 0, parts) | {"year.rho": 0.7}
    yield "welfare", "12 states, 6 years", [RATES], {"truth": rates}
    yield "welfare", "5 states, 4 years", [simulate.welfare(5, 4)], {"truth": rates}
    yield "welfare", "state-year bias sd near zero", [RATES], {"truth": rates | {"state_year.sd_bias": 0.003}}

    yield "ward-severity", "200 wards", [simulate.wards(200)], {"truth": ward}
    yield "ward-severity", "audits 4 x as large", [WARDS.assign(bias_se=WARDS["bias_se"] / 2)], {"truth": ward}


def coverage():
    head(
        "Model",
        "Condition",
        "Coverage",
        "EB coverage",
        "Error: direct",
        "uncorrected",
        "EB",
        "constrained",
        "Spread: mean",
        "constrained",
        "Failed, unconverged",
    )
    for number, (model, name, tables, keywords) in enumerate(conditions()):
        study = ca.study(model, *tables, replicates=1000, seed=number, out=OUT / f"study-{number}", **keywords)
        study.save(OUT / f"study-{number}")
        scores = study.scores.set_index(["score", "estimator"]).sort_index()
        covered, error, spread = (scores.loc[score] for score in ("coverage", "squared_error", "spread_ratio"))
        ratios = (error["value"] / error["value"]["mean"]).reindex(
            ["direct", "uncorrected", "empirical-bayes", "constrained"]
        )
        row(
            f"`{model}`",
            name,
            *(
                f"{100 * covered['value'][e]:.1f} ± {100 * covered['mc_error'][e]:.1f}"
                for e in ("mean", "empirical-bayes")
            ),
            *(f"{ratio:.2f}".replace("nan", "") for ratio in ratios),
            *(f"{spread['value'][e]:.2f}" for e in ("mean", "constrained")),
            f"{len(study.failures)}, {study.unconverged}",
        )


def priors():
    """The first four ward conditions again under each prior, on the same simulated data sets."""
    head("Condition", "Coverage: default", "boundary-avoiding", "Width", "Error")
    for number, (model, name, tables, keywords) in zip(range(4), conditions(), strict=False):
        default, avoiding = (
            ca.study(model, *tables, prior=prior, replicates=1000, seed=number, out=OUT / f"study-{number}", **keywords)
            .scores.query("estimator == 'mean'")
            .set_index("score")
            for prior in (None, "boundary-avoiding")
        )
        covered = (
            f"{100 * own['value']['coverage']:.1f} ± {100 * own['mc_error']['coverage']:.1f}"
            for own in (default, avoiding)
        )
        ratios = avoiding["value"] / default["value"]
        row(name, *covered, f"{ratios['interval_width']:.2f}", f"{ratios['squared_error']:.2f}")


def log_normal(seed):
    """Sixty areas, of which ten are predicted."""
    rng = np.random.default_rng(seed)
    values = (rng.lognormal(3, 0.5, 60) * rng.lognormal(0, 0.15, 60)) * np.where(np.arange(60) < 50, 1, np.nan)
    return pd.DataFrame({"area": range(60), "estimate": values, "se": 0.15 * values})


def findings(count=100):
    """How often each finding is raised on data simulated from the model that is fitted."""
    cases = {
        "40 wards": ("ward-severity", lambda seed: [simulate.wards(40, seed)], {}),
        "200 wards": ("ward-severity", lambda seed: [simulate.wards(200, seed)], {}),
        "60 areas": ("fay-herriot", lambda seed: simulate.areas(60, seed)[:1], {"covariates": "income"}),
        "60 areas, log": ("fay-herriot", lambda seed: [log_normal(seed)], {"transform": "log"}),
        "12 EPS": ("census-eps", lambda seed: simulate.census(seed)[2:], {}),
        "48 poststrata": (
            "census-poststrata",
            lambda seed: simulate.census(seed)[:2],
            {"structures": "independent,similarity"},
        ),
        "50 hospitals": ("proportions", lambda seed: [simulate.hospitals(50, seed)], {}),
        "12 states, forecast": (
            "welfare",
            lambda seed: [simulate.welfare(12, 7, seed)],
            {"rho": 0.7, "forecast": 2025},
        ),
    }
    raised = {}
    for name, (model, tables, options) in cases.items():
        fits = (ca.fit(model, *tables(seed), options=options, seed=seed) for seed in range(count))
        raised[name] = Counter(title for fit in fits for title in set(fit.findings["title"]))
    head(f"Finding, in {count} fits", *cases)
    for title in sorted(set().union(*raised.values())):
        row(title, *(own[title] for own in raised.values()))


def quadrature():
    """The coverage for 40 wards again, from a grid over tau and 2 x 2 algebra. It uses none of composae's numerics."""
    axes = (np.arange(22) + 0.5) / 22 * 0.8, (np.arange(22) + 0.5) / 22 * 0.7, (np.arange(14) + 0.5) / 7 - 1
    s1, s2, r = (x.reshape(-1, 1) for x in np.meshgrid(*axes))
    v1, v2, c = WARDS["reported_se"].to_numpy() ** 2, WARDS["bias_se"].to_numpy() ** 2, r * s1 * s2
    first, cross, second = s1**2 + 2 * c + s2**2 + v1, c + s2**2, s2**2 + v2  # the covariance of (report, audit)
    det = first * second - cross**2
    a, b, d = second / det, -cross / det, first / det  # and its inverse
    A, B, D = (x.sum(axis=1, keepdims=True) for x in (a, b, d))
    total = A * D - B**2
    k1, k2 = (s1**2 + c) * a + c * b, (s1**2 + c) * b + c * d  # the weights on report and audit
    g1, g2 = 1 - k1, -1 - k2  # and on their means
    sd = np.sqrt(s1**2 - k1 * (s1**2 + c) - k2 * c + (g1**2 * D - 2 * g1 * g2 * B + g2**2 * A) / total)
    constant, rng, found = np.log(det).sum(axis=1) + np.log(total[:, 0]), np.random.default_rng(1), []
    for z in rng.normal(size=(600, 4, len(WARDS))):
        severity, bias = 0.4 * z[0], 0.3 * (-0.3 * z[0] + 0.91**0.5 * z[1])
        y1, y2 = severity + bias + v1**0.5 * z[2], bias + v2**0.5 * z[3]
        h1, h2 = (a @ y1 + b @ y2)[:, None], (b @ y1 + d @ y2)[:, None]
        m1, m2 = (D * h1 - B * h2) / total, (A * h2 - B * h1) / total
        weights = softmax(-(constant + a @ y1**2 + 2 * b @ (y1 * y2) + d @ y2**2 - (h1 * m1 + h2 * m2)[:, 0]) / 2)
        position = weights @ ndtr((severity - (k1 * y1 + k2 * y2 + g1 * m1 + g2 * m2)) / sd)
        found.append((100 * (np.abs(position - 0.5) < 0.45).mean(), weights @ s2[:, 0]))
    covered, bias_sd = (pd.Series(column) for column in zip(*found, strict=True))
    fifths = covered.groupby(pd.qcut(bias_sd, 5)).mean().round().tolist()
    print(f"Coverage {covered.mean():.1f} ± {covered.sem():.1f}; by fifths of the estimated bias sd, {fifths}")


def calibration():
    spatial = {"options": {"covariates": "income", "neighbours": ca.example("area_neighbours")}}
    three = {"options": {"structures": "independent,heteroskedastic,similarity"}}
    short = {"chains": 2, "draws": 250, "tune": 300}
    head("Model", *CALIBRATION_HEAD)
    for number, (model, tables, scale, sampler, keywords) in enumerate(
        [
            ("ward-severity", [WARDS], 0.5, "collapsed", {}),
            ("census-eps", [EPS], 0.01, "collapsed", {}),
            ("census-poststrata", [POSTSTRATA, EPS_BIAS], 0.02, "collapsed", three),
            ("welfare", [RATES], 1, "collapsed", {}),
            ("fay-herriot", [AREAS], 3, "collapsed", spatial),
            ("ward-severity", [WARDS[:8]], 0.5, "gibbs", short | {"tune": 50}),
            ("fay-herriot", [AREAS[:8]], 3, "gibbs", short | {"tune": 50}),
            ("ward-severity", [WARDS[:8]], 0.5, "nuts", short),
            ("fay-herriot", [AREAS[:8]], 3, "nuts", short),
        ]
    ):
        calibration_row(
            f"`{model}`", number, model, tables, scale, sampler, 500 if sampler == "collapsed" else 200, **keywords
        )


def real():
    """Real tables, which are not part of the project."""
    if not DATA.is_dir():
        return print("../shared/data is absent.")
    table = pd.read_csv(DATA / "snap_error_rates.csv")
    last = table.query("year == 2023").merge(table.query("year == 2024"), on="state")
    head("Forecast of 2024", "Error of the mean", "Error of the median", "90% coverage", "Mean width")
    row("2023 carried forward", *[f"{(last['reported_x'] - last['reported_y']).abs().mean():.2f}"] * 2, "", "")
    for transform in (None, "log"):
        for rho in (0.7, None):
            fit = ca.fit(
                "welfare",
                table.query("year < 2024"),
                options={"rho": rho, "transform": transform, "forecast": 2024},
                draws=10_000,
            )
            both = fit.estimates.query("target == 'measured_rate'").merge(table)
            errors = ((both[column] - both["reported"]).abs().mean(skipna=False) for column in ("mean", "median"))
            inside = both["reported"].between(both["lower"], both["upper"]).sum()
            row(
                f"{transform or 'original'} scale, rho {rho or 'estimated'}",
                *("unstable" if np.isnan(error) else f"{error:.3g}" for error in errors),
                f"{inside} of {len(both)}",
                f"{(both['upper'] - both['lower']).mean():.1f}",
            )
    table = pd.read_csv(DATA / "california_schools.csv")
    fit = ca.fit(
        "ward-severity", table, columns={"ward": "county", "reported": "score_1999", "reported_se": "score_1999_se"}
    )
    estimates = fit.estimators().set_index("county")
    errors = estimates.sub(table.set_index("county")["true_score_2000"], axis=0).pow(2).mean() ** 0.5
    print()
    head("California", *errors.index)
    row("RMSE", *errors.round(1))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    every = (real, *beyond_normal.SECTIONS, *from_records.SECTIONS, calibration, coverage, priors, findings, quadrature)
    sections = {section.__name__: section for section in every}
    for name in sys.argv[1:] or sections:
        print(f"\n## {name}\n")
        sections[name]()
