import dense
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import composae as ca

rng = np.random.default_rng(0)
AREAS = list("abcdefg")
PAIRS = [("a", "b"), ("b", "c"), ("c", "a"), ("c", "d"), ("e", "f"), ("g", "g")]  # two parts and an island
GRAPH = pd.DataFrame(PAIRS, columns=["from", "to"])
TABLE = pd.DataFrame([(a, t) for a in AREAS for t in (2017, 2018, 2022)], columns=["area", "year"])
TABLE = TABLE.assign(kind=rng.choice(["p", "q"], 21), x=rng.random(21), z=rng.random(21), w=rng.random(21) + 1)
TABLE = TABLE.sample(frac=1, random_state=1)
Z = (TABLE["area"].to_numpy()[:, None] == np.array(AREAS)) * 1.0
AREA, YEAR, KIND = (dense.same(TABLE[name]) for name in ("area", "year", "kind"))
GAPS = np.abs(np.subtract.outer(*[TABLE["year"].to_numpy()] * 2))
POINTS = TABLE[["x", "z"]].to_numpy()
SCORES = (POINTS - POINTS.mean(axis=0)) / POINTS.std(axis=0)
ICAR = Z @ dense.icar(dense.adjacency(AREAS, PAIRS)) @ Z.T
SAR = Z @ dense.sar(dense.adjacency(AREAS, PAIRS), 0.4) @ Z.T
P = np.eye(21) - np.outer(np.ones(21), TABLE["w"] / TABLE["w"].sum())
ROOT = rng.normal(size=(7, 3))
SUPPLIED = pd.DataFrame(ROOT @ ROOT.T, AREAS, AREAS).iloc[::-1, [3, 1, 0, 2, 6, 5, 4]]
TIMES = np.array([2017, 2018, 2022])
WALK = (TABLE["year"].to_numpy()[:, None] == TIMES) @ (np.eye(3) - 1 / 3)
D = cdist(POINTS, POINTS) / 0.3

CASES = {
    "independent": (ca.Independent("area"), AREA),
    "interaction": (ca.Independent("area", "kind"), AREA * KIND),
    "diagonal": (ca.Diagonal("w", 0.5), np.diag(TABLE["w"] + 0.5)),
    "singular matrix": (ca.Matrix("area", SUPPLIED), Z @ ROOT @ ROOT.T @ Z.T),
    "matrix with a label column": (ca.Matrix("area", SUPPLIED.reset_index()), Z @ ROOT @ ROOT.T @ Z.T),
    "similarity": (ca.Similarity("area", "kind"), (np.eye(21) + AREA + KIND) / 3),
    "crossed": (ca.Crossed("area", "year"), AREA + YEAR),
    "nested": (ca.Nested("kind", "area"), KIND + KIND * AREA),
    "ar1": (ca.AR1("year", 0.4), 0.4**GAPS),
    "ar1 at zero": (ca.AR1("year", 0), YEAR),
    "ar1 unknown": (ca.AR1("year"), 0.4**GAPS),
    "random walk": (ca.RandomWalk("year"), WALK @ np.minimum.outer(TIMES, TIMES) @ WALK.T),
    "exponential": (ca.Kernel(["x", "z"]), np.exp(-D)),
    "matern": (ca.Kernel(["x", "z"], 0.3, "matern32"), (1 + 3**0.5 * D) * np.exp(-(3**0.5) * D)),
    "smooth": (ca.Smooth(["x", "z"]), np.exp(-cdist(SCORES, SCORES, "sqeuclidean") / 2)),
    "slopes": (ca.Slopes("x", "z"), SCORES @ SCORES.T / 2),
    "icar": (ca.ICAR("area", GRAPH), ICAR),
    "bym2": (ca.BYM2("area", GRAPH, 0.4), 0.6 * AREA + 0.4 * ICAR),
    "bym2 unknown": (ca.BYM2("area", GRAPH), 0.6 * AREA + 0.4 * ICAR),
    "sar": (ca.SAR("area", GRAPH, 0.4), SAR),
    "sar unknown": (ca.SAR("area", GRAPH), SAR),
    "sum to zero": (ca.SumToZero(ca.Crossed("area", "kind"), "w"), P @ (AREA + KIND) @ P.T),
    "icar to zero": (ca.SumToZero(ca.ICAR("area", GRAPH), "w"), P @ ICAR @ P.T),
    "algebra": (
        (2 * ca.Independent("kind") + ca.BYM2("area", GRAPH)) * ca.AR1("year"),
        (2 * KIND + 0.6 * AREA + 0.4 * ICAR) * 0.4**GAPS,
    ),
    "two centred": (ca.ICAR("area", GRAPH) * ca.SumToZero(ca.AR1("year"), "w"), ICAR * (P @ 0.4**GAPS @ P.T)),
}


@pytest.mark.parametrize("name", CASES)
def test_structure_equals_its_formula(name):
    structure, expected = CASES[name]
    found = structure.matrix(TABLE, rho=0.4, mixing=0.4, spatial_rho=0.4, range=0.3)
    np.testing.assert_allclose(found, expected, atol=2e-8)  # a kernel of unknown range has jitter of 1e-8


def test_graphs_come_as_pairs_gal_dict_or_libpysal(tmp_path):
    import libpysal

    lists = {a: sorted({y for p in PAIRS for x, y in (p, p[::-1]) if x == a != y}) for a in AREAS}
    gal = tmp_path / "map.gal"
    gal.write_text("0 7 map id\n" + "".join(f"{a} {len(n)}\n{' '.join(n)}\n" for a, n in lists.items()))
    blank = tmp_path / "pairs.csv"
    blank.write_text("area,neighbour\n" + "".join(f"{a},{b if a != b else ''}\n" for a, b in PAIRS))
    weights = libpysal.weights.W(lists, silence_warnings=True)
    for graph in (lists, ca.read_table(gal), ca.read_table(blank), weights, libpysal.graph.Graph.from_W(weights)):
        np.testing.assert_allclose(ca.ICAR("area", graph).matrix(TABLE), ICAR, atol=1e-10)


def test_a_pairs_file_without_a_header_loses_no_pair(tmp_path):
    (tmp_path / "pairs.csv").write_text("".join(f"{a},{b}\n" for a, b in PAIRS))
    with pytest.warns(ca.DataNote, match="no header"):
        found = ca.ICAR("area", ca.read_table(tmp_path / "pairs.csv")).matrix(TABLE)
    np.testing.assert_allclose(found, ICAR, atol=1e-10)


def test_unmatched_labels_are_listed_on_both_sides():
    with pytest.raises(ca.InputError, match=r"not in the neighbour graph.*'d'.*'D'.*Near matches: 'd' and 'D'"):
        ca.ICAR("area", GRAPH.replace("d", "D")).matrix(TABLE)


def test_an_area_absent_from_the_graph_is_an_island():
    with pytest.warns(ca.DataNote, match="islands: 'g'"):
        np.testing.assert_allclose(ca.ICAR("area", GRAPH[:-1]).matrix(TABLE), ICAR, atol=1e-10)


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (
            ca.Matrix("area", SUPPLIED - 0.1 * (SUPPLIED.index.to_numpy()[:, None] == SUPPLIED.columns.to_numpy())),
            "semidefinite",
        ),
        (ca.Matrix("area", SUPPLIED.drop(index="a", columns="a")), "not in the matrix.*'a'"),
        (ca.Matrix("area", ROOT @ ROOT.T), "by label"),
        (ca.Diagonal("w", -1.5), "column 'w', rows.*positive"),
        (ca.AR1("year", 1.0), "between -1 and 1"),
        (ca.AR1("x", -0.5), "between 0 and 1"),
        (ca.Independent("aera"), "Did you mean 'area'"),
        (-1 * ca.Independent("area"), "positive"),
    ],
)
def test_bad_structures_are_refused(structure, message):
    with pytest.raises(ca.InputError, match=message):
        structure.matrix(TABLE)
