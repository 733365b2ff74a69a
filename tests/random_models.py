"""Small random models from the public parts, each with a dense twin that shares no code with composae.

`python random_models.py FIRST LAST` tries a range of seeds, and prints how each kind of end came about.
"""

import sys
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, product

import dense
import numpy as np
import pandas as pd
from montecarlo import limit, mean_error
from scipy import stats
from scipy.special import expit, logit, ndtr

import composae as ca

STATES, YEARS = list("abcdef"), np.array([2018, 2019, 2021, 2022])
SCALES = {
    None: (lambda p: p, lambda t: t, np.ones_like),
    "log": (np.log, np.exp, lambda p: 1 / p),
    "logit": (logit, expit, lambda p: 1 / (p * (1 - p))),
    "arcsine": (
        lambda p: np.arcsin(p**0.5),
        lambda t: np.sin(t.clip(0, np.pi / 2)) ** 2,
        lambda p: 0.5 / (p - p * p) ** 0.5,
    ),
}
SAMPLES = 3000  # of the dense calculation's importance sample
LEAST_EFFECTIVE = 100  # with fewer, its own error cannot be trusted


@dataclass
class Part:
    """An effect: its U as a function of a position in its parameter's prior, and its prior's log density."""

    effect: ca.Effect
    acts_on: list
    matrix: Callable
    parameter: Callable | None  # from the parameter's value to its position
    log_prior: Callable | None  # of the sds and the correlation; None if tau is fixed


def structures(table, rng):
    state, year = dense.same(table["state"]), dense.same(table["year"])
    gaps = np.abs(np.subtract.outer(*[table["year"].to_numpy()] * 2))
    labels, times = sorted(set(table["state"])), np.unique(table["year"])
    pairs = [(a, b) for a, b in combinations(labels, 2) if rng.random() < 0.5] + [(a, a) for a in labels]
    graph, links = dense.adjacency(labels, pairs), pd.DataFrame(pairs, columns=["from", "to"])
    Z, T = table["state"].to_numpy()[:, None] == np.array(labels), table["year"].to_numpy()[:, None] == times
    icar, x, w = Z @ dense.icar(graph) @ Z.T, table["x"].to_numpy(), table["w"].to_numpy()
    distance, centre = np.abs(np.subtract.outer(x, x)), np.eye(len(x)) - np.outer(np.ones(len(x)), w / w.sum())
    walk, scores = T @ (np.eye(len(times)) - 1 / len(times)), (x - x.mean()) / x.std()
    known = [
        (ca.Independent("state", "year"), state * year),
        (ca.Independent("state"), state),
        (ca.Diagonal("w"), np.diag(w)),
        (ca.Crossed("state", "year"), state + year),
        (ca.Nested("state", "year"), state + state * year),
        (ca.Similarity("state"), (np.eye(len(x)) + state) / 2),
        (ca.Independent("state") * ca.AR1("year", 0.6), state * 0.6**gaps),
        (ca.RandomWalk("year"), walk @ np.minimum.outer(times, times) @ walk.T),
        (ca.ICAR("state", links), icar),
        (ca.SAR("state", links, 0.5), Z @ dense.sar(graph, 0.5) @ Z.T),
        (ca.Kernel("x", 0.7), np.exp(-distance / 0.7)),
        (ca.Smooth("x"), np.exp(-(np.subtract.outer(scores, scores) ** 2) / 2)),
        (ca.Slopes("x"), np.outer(scores, scores)),
        (ca.SumToZero(ca.Independent("state", "year"), "w"), centre @ centre.T),
    ]
    span = ca.Unknown("range", 0.1, 3.0)
    return [(structure, lambda _, U=U: U, None) for structure, U in known] + [
        (
            ca.Independent("state") * ca.AR1("year", ca.Unknown("rho", 0, 0.9)),
            lambda u: state * (0.9 * u) ** gaps,
            lambda v: v / 0.9,
        ),
        (ca.BYM2("state", links), lambda u: (1 - u) * state + u * icar, lambda v: v),
        (ca.Kernel("x", span), lambda u: np.exp(-distance / (0.1 + 2.9 * u)), lambda v: (v - 0.1) / 2.9),
    ]


def priors(size, unit):
    """Each with its log density over the sds s, (samples, M), and the correlation r."""

    def wishart(s, r):
        trace = (unit**2 / s**2).sum(axis=1) / (1 - r**2)
        return -(size + 2) * np.log(s).sum(axis=1) - (size + 1) * np.log1p(-(r**2)) - trace / 2

    return [
        *[(None, lambda s, r: 0 * r)] * 3,
        (ca.BoundaryAvoiding(), lambda s, r: np.log(s).sum(axis=1) + np.log1p(-(r**2))),
        (ca.PowerPrior(0.25 - size / 2, size / 2), lambda s, r: np.log(s).sum(axis=1) / 2 + np.log1p(-(r**2)) / 4),
        (ca.HalfNormal(unit), lambda s, r: -((s / unit) ** 2).sum(axis=1) / 2),
        (ca.HalfCauchy(unit, eta=2), lambda s, r: np.log1p(-(r**2)) - np.log1p((s / unit) ** 2).sum(axis=1)),
        (ca.InverseWishart(size + 1, unit**2), wishart),
        (ca.FixedTau(unit**2), None),
    ]


class Case:
    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.transform = [None, None, None, "log", "logit", "arcsine"][rng.integers(6)]
        self.size = 1 if self.transform else int(rng.integers(1, 3))
        self.unit = 0.2 if self.transform else 10.0 ** rng.integers(-3, 4)
        cells = list(product(STATES[: rng.integers(3, 7)], YEARS[: rng.integers(1, 5 - self.size + 1)]))
        table = self.table = pd.DataFrame(cells, columns=["state", "year"])
        table["x"], table["w"] = rng.normal(size=len(table)), rng.uniform(0.5, 2, len(table))
        self.formula = [None, "1", "1", "x"][rng.integers(1 if self.transform else 0, 4)]
        self.components = ["value", "bias"][: self.size]

        offered, self.parts = structures(table, rng), []
        first = [0] if rng.random() < 0.5 else []  # most real models have an effect for each domain
        for k in dict.fromkeys([*first, *rng.choice(len(offered), rng.integers(1, 3) - len(first) or 1)]):
            acts_on = list(range(self.size)) if rng.random() < 0.7 else [int(rng.integers(self.size))]
            prior, log_prior = priors(len(acts_on), self.unit)[rng.integers(9)]
            effect = ca.Effect(f"u{k}", offered[k][0], components=[self.components[m] for m in acts_on], prior=prior)
            self.parts.append(Part(effect, acts_on, *offered[k][1:], log_prior))
        self.loadings = [[1.0]] if self.size == 1 else [[1.0, rng.choice([1.0, -1.0, 0.0])], [0.0, 1.0]]
        self._measure()

    def _measure(self):
        rng, count = self.rng, len(self.table)
        truth = np.full((self.size, count), 0.6 * self.unit / 0.2 * bool(self.formula))
        for part in self.parts:
            values, vectors = np.linalg.eigh(part.matrix(0.5))
            for m in part.acts_on:
                truth[m] += (
                    self.unit * rng.choice([0, 1, 1]) * vectors @ (values.clip(0) ** 0.5 * rng.normal(size=count))
                )
        _, back, slope = SCALES[self.transform]
        for k, loading in enumerate(self.loadings):
            se = self.unit * rng.uniform(0.2, 1, count) * rng.choice([0, 0.1, 1, 1, 1, 3])
            value = back(np.array(loading) @ truth + se * rng.normal(size=count))
            with np.errstate(divide="ignore"):
                self.table[f"y{k}_se"] = se / slope(value)
            self.table[f"y{k}"] = np.where(rng.random(count) < rng.choice([0, 0, 0.2, 0.7]), np.nan, value)

    def build(self):
        effects = [ca.Fixed(self.formula)] * bool(self.formula) + [part.effect for part in self.parts]
        sources = [
            ca.Source(self.table, f"y{k}", {name: c for name, c in zip(self.components, own, strict=True) if c})
            for k, own in enumerate(self.loadings)
        ]
        keys = ["state", "year"]
        return ca.HierarchicalNormal(self.table, self.components, effects, sources, keys=keys, transform=self.transform)

    def coordinates(self, natural):
        """Log sds, atanh correlations and logit positions, from composae's draws of the parameters."""
        columns, own = iter(natural.T), []
        for part in (part for part in self.parts if part.log_prior):
            own += [np.log(next(columns)) for _ in part.acts_on]
            own += [np.arctanh(next(columns))] if len(part.acts_on) == 2 else []
        own += [logit(part.parameter(next(columns))) for part in self.parts if part.parameter]
        return np.reshape(own, (-1, len(natural))).T

    def prior(self, points):
        """The prior covariance of all the components over the domains, and the log prior of the points."""
        columns, taus, total = iter(points.T), [], np.zeros(len(points))
        for part in self.parts:
            s, r = np.full((len(points), len(part.acts_on)), self.unit), np.zeros(len(points))
            if part.log_prior:
                s = np.exp([next(columns) for _ in part.acts_on]).T
                r = np.tanh(next(columns)) if len(part.acts_on) == 2 else r
                total += part.log_prior(s, r) + np.log(s).sum(axis=1) + np.log1p(-(r**2))
            tau = np.zeros((len(points), self.size, self.size))
            for (i, m), (j, k) in product(enumerate(part.acts_on), repeat=2):
                tau[:, m, k] = s[:, i] * s[:, j] * (1 if i == j else r)
            taus.append(tau)
        covariance, count = 0, len(self.table)
        for part, tau in zip(self.parts, taus, strict=True):
            u = expit(next(columns)) if part.parameter else np.full(len(points), 0.5)
            total += np.log(u * (1 - u))
            U = np.broadcast_to(part.matrix(u[:, None, None]), (len(points), count, count))
            covariance += np.einsum("smk,sij->smikj", tau, U).reshape(len(points), self.size * count, -1)
        return covariance, total

    def given(self, points):
        """At each point, the log posterior, and the mean and sd of each value on the model's scale."""
        forward, _, slope = SCALES[self.transform]
        value, se = (np.concatenate([self.table[f"y{k}{end}"] for k in range(self.size)]) for end in ("", "_se"))
        seen, count = ~np.isnan(value), len(self.table)
        design = np.column_stack([np.ones(count), self.table["x"]])[:, : {None: 0, "1": 1, "x": 2}[self.formula]]
        A, F = np.kron(self.loadings, np.eye(count))[seen], np.kron(np.eye(self.size), design)
        S, log_prior = self.prior(points)

        # One bordered system takes exact observations and flat coefficients alike.
        n, p = len(A), F.shape[1]
        K = np.zeros((len(points), n + p, n + p))
        K[:, :n, :n] = A @ S @ A.T + np.diag((se[seen] * slope(value[seen])) ** 2)
        K[:, :n, n:], K[:, n:, :n] = self.unit**2 * A @ F, self.unit**2 * (A @ F).T
        cross = np.concatenate([S @ A.T, np.broadcast_to(self.unit**2 * F, (len(points), *F.shape))], axis=2)
        sign, logdet = np.linalg.slogdet(K)
        sound = sign == (-1) ** p
        K[~sound] = np.eye(n + p)
        inverse, data = np.linalg.inv(K), np.append(forward(value[seen]), np.zeros(p))
        weights = cross @ inverse
        log_likelihood, mean = -(logdet + inverse @ data @ data) / 2, weights @ data
        variance = np.einsum("svv->sv", S) - np.einsum("svn,svn->sv", weights, cross)
        return np.where(sound, log_prior + log_likelihood, -np.inf), mean, np.sqrt(variance.clip(0))

    def importance_sample(self, draws):
        """From a t around the draws, and one three times as wide, which would find what they had missed."""
        size = draws.shape[1]
        if not size:
            return np.empty((1, 0)), np.zeros(1)
        laws = [stats.multivariate_t(draws.mean(axis=0), np.cov(draws.T) * wide**2, df=4) for wide in (1, 3)]
        points = np.vstack([law.rvs(SAMPLES // 2, self.rng).reshape(-1, size) for law in laws])
        return points.clip(-16, 16), np.where(
            np.abs(points).max(axis=1) < 16, np.logaddexp(*(law.logpdf(points) for law in laws)), np.inf
        )

    def largest_z(self, fit):
        """The share of each value's draws below the first chain's quartiles, against the dense posterior's.

        NaN if the dense calculation is too rough to tell, or singular because exact observations repeat one another.
        """
        draws = np.concatenate([fit.values[name] for name in self.components], axis=2)
        points, proposed = self.importance_sample(self.coordinates(np.vstack(fit.parameters)))
        with np.errstate(all="ignore"):
            log_posterior, mean, sd = self.given(points)
            weights = np.nan_to_num(np.exp(log_posterior - proposed - np.nanmax(log_posterior - proposed)))
        kept = weights > 0
        weights, mean, sd = weights[kept] / weights.sum(), mean[kept], sd[kept]
        if not kept.any() or (points.size and 1 / (weights @ weights) < LEAST_EFFECTIVE):
            return np.nan
        forward, back, _ = SCALES[self.transform]
        free = weights @ sd > 1e-4 * self.unit
        if not np.allclose(np.median(draws, axis=(0, 1))[~free], back(weights @ mean)[~free], atol=1e-3 * self.unit):
            return np.inf
        worst = 0.0
        for cut in np.quantile(draws[0], [0.25, 0.75], axis=0):
            own = free & (cut > 0) & (cut < 1) if self.transform == "arcsine" else free  # its ends are atoms
            below = ndtr((forward(cut[own]) - mean[:, own]) / sd[:, own].clip(1e-300))
            expected, found = weights @ below, (draws[1:, :, own] < cut[own]) * 1.0
            if own.any():
                error = np.sqrt(weights**2 @ (below - expected) ** 2 + mean_error(found) ** 2)
                worst = max(worst, np.abs((found.mean(axis=(0, 1)) - expected) / error).max())
        return worst


def try_seed(seed, comparisons, sampler="collapsed"):
    """How the case ends: 'refused', 'agrees', 'warned', 'unresolved' or 'WRONG'. Any other exception passes through."""
    case = Case(seed)
    try:
        fit = ca.fit(case.build(), cores=1, sampler=sampler)
        tables = (fit.estimates, fit.components, fit.coefficients, fit.findings, fit.checks.residuals, fit.ranks())
        assert all(isinstance(table, pd.DataFrame) for table in (*tables, fit.spread()))
    except ca.InputError:
        return "refused"
    z = case.largest_z(fit)
    if z < limit(comparisons):
        return "agrees"
    return "warned" if len(fit.findings) or not fit.converged else "unresolved" if np.isnan(z) else "WRONG"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, last, ends = int(sys.argv[1]), int(sys.argv[2]), Counter()
    for seed in range(first, last):
        try:
            end = try_seed(seed, 50 * (last - first), *sys.argv[3:])
        except Exception:
            end = "TRACEBACK"
            traceback.print_exc(-3)
        ends[end] += 1
        if end not in ("agrees", "refused"):
            print(seed, end, flush=True)
    print(dict(ends))
