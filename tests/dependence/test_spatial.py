import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs.structures import mapped

from misspec import InputError, repair, spec_test
from misspec.dependence.places import Places
from misspec.dependence.spatial import cut_into_patches


def drawn(reach=0.05, bend=0.0, **options):
    return mapped(reach, bend, **options)(np.random.default_rng(0)) | {"n_boot": 99}


def test_distances_on_the_globe_are_in_kilometres_across_the_date_line():
    points = Places(
        ("lon", "lat"), np.array([[179.5, 0], [-179.5, 0], [0, 60], [2, 60]]), True
    ).points
    assert np.linalg.norm(points[[0, 2]] - points[[1, 3]], axis=1) == pytest.approx(111.2, abs=0.1)


def test_patches_keep_a_place_whole_whatever_the_order_and_units():
    rng = np.random.default_rng(0)
    site, order = rng.integers(150, size=900), rng.permutation(900)
    points = rng.random((150, 2))[site]
    patch = cut_into_patches(points, 20)
    assert patch.max() == 19 and pd.Series(patch).groupby(site).nunique().max() == 1
    again = cut_into_patches(1024 * points[order] + 5e6, 20)
    assert (pd.factorize(patch[order])[0] == pd.factorize(again)[0]).all()


def test_a_longer_range_gives_larger_patches():
    near, far = (spec_test(**drawn(reach)).n_clusters for reach in (0.005, 0.1))
    assert near >= 80 and far <= 28


def test_a_bend_is_found_mapped_and_repaired():
    given = drawn(bend=0.3)
    result = spec_test(**given)
    assert (result.findings[0].term, result.map.names) == ("I(x1**2)", ["lon", "lat"])
    assert np.ptp(result.map.east) < 10 and "Residuals on the map" in result.to_html()
    fit = smf.ols(given["model"], given["data"]).fit()
    assert spec_test(fit, coordinates=["lon", "lat"], n_boot=99).pvalue == result.pvalue
    for model in ((given["model"], given["data"]), (fit,)):
        repaired = repair(*model, coordinates=["lon", "lat"], n_boot=99)
        assert "x1**2" in repaired.formula and repaired.test.map


@pytest.mark.parametrize("names", [("lon", "lat"), ("Easting", "Northing"), ("utm_x", "utm_y")])
def test_obvious_coordinates_are_used_only_if_residuals_follow_them(names):
    given = drawn()
    data = given["data"].rename(columns=dict(zip(("lon", "lat"), names, strict=True)))
    data.loc[:5, names[0]] = np.nan
    result = spec_test(given["model"], data, n_boot=19)
    assert f"`{names[0]}` and `{names[1]}`" in result.notes[0] and result.nobs == 700
    assert "patches of the map" in result.notes[0]
    data[list(names)] = np.random.default_rng(0).permutation(data[list(names)])
    result = spec_test(given["model"], data, n_boot=19)
    assert not result.notes and result.map is None and result.checks["spatial"].pvalue > 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"coordinates": ["lat"]}, "two columns"),
        ({"coordinates": ["lat", "nowhere"]}, "nowhere"),
        ({"coordinates": {"lat": np.arange(700), "lon": np.zeros(700)}}, "degrees"),
        ({"coordinates": np.arange(1400).reshape(700, 2) % 6}, "Too few places"),
        ({"coordinates": {"a": ["x"] * 700, "b": np.arange(700)}}, "numeric"),
        ({"cluster": np.arange(700) % 40}, "spread over the map"),
    ],
)
def test_bad_coordinates_name_the_cause(change, message):
    with pytest.raises(InputError, match=message):
        spec_test(**drawn() | change)
