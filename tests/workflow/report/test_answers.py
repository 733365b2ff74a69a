"""The report's first screen, its totals, and what it shows of the tables that were asked for."""

import html
import re

import numpy as np
import pytest
from scipy.stats import poisson

import composae as ca
from composae.cli.decisions import Decisions
from composae.report.headlines import Headlines
from composae.report.wording import amount, out_of_range
from composae.results import layout
from composae.results.asked import Asked
from composae.results.views import View

SCHEDULE = {"thresholds": [6, 8, 10], "rates": [0, 0.05, 0.1, 0.15], "exposure": "benefits"}


def test_totals_come_from_the_joint_draws_of_each_period(welfare_fit):
    totals = welfare_fit.summarize(within="none").penalty_totals(**SCHEDULE).set_index("year")
    domains = welfare_fit.model.domains
    costs = 0.05 * np.digitize(welfare_fit.draws().values, [6, 8, 10]) * domains["benefits"].to_numpy()
    for year, total in totals.iterrows():
        own = costs[:, domains["year"] == year].sum(axis=1)
        assert total[["expected_cost", "lower", "upper"]].tolist() == pytest.approx(
            [own.mean(), *np.quantile(own, [0.05, 0.95])]
        )
    np.testing.assert_allclose(
        totals["expected_cost"], welfare_fit.penalties(**SCHEDULE).groupby("year")["expected_cost"].sum()
    )


def test_the_first_screen_has_the_forecast_total_and_later_summaries_keep_it(welfare_fit, tmp_path):
    tables = Decisions(penalty_rates="0,5%,10%,15%", exposure="benefits")(welfare_fit)
    welfare_fit.save(tmp_path, tables=tables, report=False)
    later = ca.load(tmp_path).summarize(title="Rates <2025>", units="%")
    later.save(tmp_path, tables=Decisions(ranks=True, against="S01", benchmark=["8"], estimator=["triple-goal"])(later))
    page = (tmp_path / "report.html").read_text("utf-8")
    first = html.unescape(re.sub("<.*?>", "", page[page.index('id="answer"') : page.index("</section>")]))
    (total,) = welfare_fit.penalty_totals(**SCHEDULE, target="measured_rate").itertuples()
    costliest = welfare_fit.penalties(**SCHEDULE, target="measured_rate").nlargest(1, "expected_cost")["state"].item()
    assert (
        f"Penalties in 2025 are expected to total {amount(total.expected_cost)} (90% interval {amount(total.lower)} to"
        in first
    )
    assert f"Most at risk are {costliest} (" in first and "Rates <2025>" in first and "20 states, 2018 to 2024" in first
    assert {"penalties", "ranks", "pairs", "benchmarks", "estimators"} <= set(re.findall(r'<section id="(\w+)"', page))
    later.save(tmp_path, tables=Decisions(tiers=True)(later), report=False)
    assert not (tmp_path / "penalty_totals.csv").exists() and (tmp_path / "ranks.csv").exists()


def test_headlines_give_the_fits_own_figures(ward_fit):
    sentences = list(map(str, Headlines(View(ward_fit), Asked(ward_fit, {})).chosen()))
    top, draws = ward_fit.estimates.nlargest(1, "mean").iloc[0], ward_fit.draws().values
    assert (
        3 <= len(sentences) <= 5
        and f"is {draws.mean():.2f} (90% interval {np.quantile(draws.mean(axis=1), 0.05):.2f}" in sentences[0]
    )
    assert sentences[1].startswith(
        f"{top['ward']} has the highest estimate, {top['mean']:.2f} (90% interval {top['lower']:.2f}"
    )
    assert sentences[2].startswith(f"About {(draws > 3).sum(axis=1).mean():.0f} of 40 wards are truly above 3")


@pytest.mark.parametrize(
    ("header", "nouns"), [("County Name", "counties"), ("GEO_ID", "areas"), ("cname", "areas"), ("Parish", "parishes")]
)
def test_the_users_noun(header, nouns):
    model = ca.build("fay-herriot", ca.example("areas").rename(columns={"area": header}), columns={"area": header})
    assert layout.plural(layout.unit_noun(model)) == nouns


def test_an_interval_below_zero_is_flagged_but_not_a_biass(ward_fit):
    areas = ca.example("areas").eval("estimate = abs(estimate - 15)")
    fit = ca.fit("fay-herriot", areas, draws=100)
    (sentence,) = out_of_range([View(fit)])
    assert sentence.startswith(f"For {(fit.estimates['lower'] < 0).sum()} of 60 estimates")
    assert out_of_range(View(ward_fit, name) for name in ward_fit.model.targets) == []


def test_a_summary_says_when_it_changes_a_published_figure(ward_fit):
    with pytest.warns(ca.DataNote, match="changes the published 'constrained' of severity.*--aggregate-weights"):
        ward_fit.summarize(weights="patients")
    aggregated = ward_fit.summarize(targets=[ca.Aggregate("all", weights="patients")])
    assert aggregated.notes == ward_fit.notes


def test_charts_take_a_period_and_the_funnel_has_the_counts_limits(welfare_fit):
    expected = welfare_fit.estimates.query("target == 'error_rate' and year == 2025")["mean"].sort_values()
    np.testing.assert_allclose(ca.plots.intervals(welfare_fit, period=2025).axes[0].lines[0].get_xdata(), expected)
    with pytest.raises(ca.InputError, match="Unknown period '2030'"):
        ca.plots.ranks(welfare_fit, period=2030)
    cases = ca.example("cases")
    points, _, upper = ca.plots.funnel(ca.fit("event-rates", cases, draws=20)).axes[0].lines[:3]
    rate = cases["events"].sum() / cases["exposure"].sum()
    np.testing.assert_allclose(points.get_xdata(), np.sqrt(cases["exposure"] / rate))
    sizes = rate * upper.get_xdata() ** 2
    assert np.abs(upper.get_ydata() * sizes - poisson.ppf(0.975, rate * sizes)).max() <= 0.5


def test_the_chosen_target_leads_and_small_figures_keep_their_digits():
    options = {
        "covariates": "I(schooling * 1000) + urban",
        "transform": "log",
        "indicators": "head_count",
        "poverty_line": 9000,
    }
    fit = ca.fit("unit-level", ca.example("survey"), ca.example("census"), options=options, draws=50)
    page = fit.report(target="head_count")
    assert "<h1>Share with outcome below 9,000 by area</h1>" in page
    assert f"is {fit.draws('head_count').values.mean():.3f} (90% interval" in page
    shown = re.search(r"<td>outcome: I[^<]*1000\)</td><td class=\"n\">(.*?)<", page)[1]
    assert float(shown) == pytest.approx(fit.coefficients["mean"][1], rel=0.005)
