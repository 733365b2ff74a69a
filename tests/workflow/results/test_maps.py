"""Boundaries: joining them by label, their projection, and the neighbours that they give."""

import json

import numpy as np
import pandas as pd
import pytest

import composae as ca

AREAS, MAP = ca.example("areas"), ca.example("map")


def squares(corners, **properties):
    rings = [[[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]] for x, y in corners]
    rows = pd.DataFrame(properties).to_dict("records")
    geometries = [{"type": "Polygon", "coordinates": [ring]} for ring in rings]
    return {
        "type": "FeatureCollection",
        "features": [{"properties": a, "geometry": b} for a, b in zip(rows, geometries, strict=True)],
    }


def area_of(ring):
    x, y = np.reshape(ring, (-1, 2)).T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


@pytest.fixture(scope="module")
def four():
    return ca.fit("fay-herriot", AREAS[:4].assign(area=["01", "02", "03", "04"]), draws=20)


def test_the_projection_keeps_areas_and_bearings_across_the_date_line(four):
    corners = [(179, 60), (-180, 60), (179, 50), (-180, 55)]
    outlines = four.summarize(map=squares(corners, code=[1, 2, 3, 4])).reporting.outlines
    true = np.array([np.diff(np.sin(np.radians([y, y + 1])))[0] for _, y in corners])
    drawn = np.array([area_of(rings[0]) for rings in outlines.values()])
    np.testing.assert_allclose(drawn / drawn[0], true / true[0], rtol=0.03)  # a side is 70 steps of the grid or more
    middles = {label: np.reshape(rings[0], (-1, 2)).mean(axis=0) for label, rings in outlines.items()}
    assert 0 < middles["02"][0] - middles["01"][0] < 100 and middles["01"][1] < middles["03"][1]


def test_what_does_not_match_is_listed_and_a_doubt_is_refused(four):
    corners = [(k, 0) for k in range(4)]
    notes = " ".join(four.summarize(map=squares(corners, name=["01", "02", "03", "05"])).notes)
    assert "not on the map: '04'" in notes and "no estimates for '05'" in notes
    with pytest.raises(ca.InputError, match="in different ways"):
        four.summarize(map=squares(corners, a=[1, 2, 3, 4], b=[4, 3, 2, 1]))
    outlines = four.summarize(map=squares(corners, a=[1, 2, 3, 4], area=[4, 3, 2, 1])).reporting.outlines
    assert min(outlines["04"][0][::2]) == 0
    with pytest.raises(ca.InputError, match="No property .* 'name'"):
        four.summarize(map=squares(corners, name=list("wxyz")))
    for damaged in ({"type": "Topology"}, {"features": [{"geometry": {"type": "Polygon", "coordinates": [[1, 2]]}}]}):
        with pytest.raises(ca.InputError, match="not a GeoJSON|damaged"):
            four.summarize(map=damaged)


@pytest.mark.parametrize("name", ["map.geojson", "map.json", "map.shp", "map.gpkg"])
@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_each_format_gives_the_outlines_and_the_neighbours(tmp_path, name):
    import geopandas

    frame = geopandas.GeoDataFrame.from_features(MAP)
    (tmp_path / name).write_text(json.dumps(MAP)) if "json" in name else frame.to_file(tmp_path / name)
    fit = ca.fit("fay-herriot", AREAS, options={"neighbours": tmp_path / name}, map=tmp_path / name, draws=20)
    touching = np.array([frame.intersects(shape) for shape in frame.geometry]) & ~np.eye(60, dtype=bool)
    assert (fit.model.graph[1].toarray() == touching).all()
    fit.save(tmp_path / "out", report=False)
    drawn = [area_of(rings[0]) for rings in ca.load(tmp_path / "out").reporting.outlines.values()]
    np.testing.assert_allclose(np.divide(drawn, sum(drawn)), frame.area / frame.area.sum(), rtol=0.02)


def test_north_carolinas_boundaries_give_its_queen_neighbours(data):
    table = pd.read_csv(data / "real/nc_sids.csv").query("period == '1974-78'")
    roles = {"area": "county", "events": "deaths", "exposure": "births"}
    ours, theirs = (
        ca.build("event-rates", table, columns=roles, options={"neighbours": data / "real" / name}).graph[1]
        for name in ("nc_counties.geojson", "nc_neighbours_queen.csv")
    )
    assert (ours != theirs).nnz == 0


def test_the_plot_colours_each_area_by_its_own_value():
    backwards = MAP | {"features": MAP["features"][::-1]}
    fit = ca.fit("fay-herriot", AREAS, thresholds=[20], map=backwards, draws=50)
    rows, panels = fit.estimates[::-1], [axis.collections[0] for axis in ca.plots.map(fit).axes[:4]]
    expected = rows["direct"], rows["mean"], rows["upper"] - rows["lower"], rows["p_above_20"]
    np.testing.assert_allclose([panel.get_array() for panel in panels], expected)
    assert panels[0].get_clim() == panels[1].get_clim() and panels[3].get_clim() == (0, 1)
