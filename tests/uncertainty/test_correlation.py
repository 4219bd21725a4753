"""Correlated sources: what is exact, what is kept of their shape, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from spice_pyomo import InputError, SpiceWarning, read_case
from spice_pyomo.uncertainty import read_uncertainty

CASE14, CASE118 = read_case("case14_ieee"), read_case("case118_ieee")
BUSES, STD = [4, 7, 9], np.array([2.0, 5.0, 3.0])
MATRIX = np.array([[1, 0.6, 0.3], [0.6, 1, -0.2], [0.3, -0.2, 1]])
FARMS = [{"name": n, "bus": bus, "forecast_mw": 30} for n, bus in zip("ABC", BUSES, strict=True)]


def farms(correlation, laws=("normal",) * 3):
    extras = [{"std_mw": std, "distribution": law} for std, law in zip(STD, laws, strict=True)]
    wind = [farm | extra for farm, extra in zip(FARMS, extras, strict=True)]
    return read_uncertainty(CASE14, {"wind": wind, "correlation": correlation})


def recorded(errors, **options):
    return read_uncertainty(CASE14, {"wind": FARMS, "correlation": {"errors": errors, **options}})


def slopes(uncertainty):
    """(farms, n) MW of output per unit of input."""
    return -100 * uncertainty.demand(CASE14.grid).p.toarray()[np.subtract(BUSES, 1)]


def outputs(uncertainty, xi):
    forecast = 100 * uncertainty.demand(CASE14.grid).p_forecast[np.subtract(BUSES, 1)]
    return forecast + xi @ slopes(uncertainty).T


@pytest.mark.parametrize(
    ("matrix", "laws"),
    [
        (MATRIX, [stats.beta(5, 2), stats.lognorm(0.6), stats.uniform()]),
        (np.where(np.eye(3), 1, -0.4), [stats.beta(2, 6)] * 3),
        (np.ones((3, 3)), [stats.gamma(2)] * 3),
    ],
)
def test_a_copula_has_each_distribution_and_the_stated_correlations(matrix, laws):
    uncertainty = farms({"matrix": matrix}, laws)
    assert len(uncertainty.names) == np.linalg.matrix_rank(matrix)
    for xi, error in (
        (uncertainty.sobol_points(2**15, 0), 0.003),
        (uncertainty.sample(50_000), 0.015),
    ):
        output = outputs(uncertainty, xi)
        np.testing.assert_allclose(np.corrcoef(output.T), matrix, atol=error)
        for column, std, law in zip(output.T, STD, laws, strict=True):
            own = (column - 30) / std * law.std() + law.mean()
            assert stats.kstest(own, law.cdf).statistic < error
            assert law.support()[0] - 1e-9 < own.min() and own.max() < law.support()[1] + 1e-9
    np.testing.assert_allclose(uncertainty.inputs_from(output - 30), xi, atol=1e-9)
    np.testing.assert_allclose(uncertainty.sample(5), xi[:5])


def test_a_correlation_that_no_copula_gives_is_reported():
    with pytest.warns(SpiceWarning, match=r"get the correlation 0\.9\d\d and not 1"):
        uncertainty = farms({"coefficient": 1.0}, [stats.expon(), "normal", "normal"])
    output = outputs(uncertainty, uncertainty.sobol_points(2**14, 0))
    assert output[:, 0].min() == pytest.approx(30 - 2, abs=0.01)


@pytest.mark.parametrize("correlation", [[], {"coefficient": 0.5}])
def test_a_capacity_clips_the_output(correlation):
    wind = [farm | {"std_mw": 20, "distribution": "normal", "capacity_mw": 50} for farm in FARMS]
    uncertainty = read_uncertainty(CASE14, {"wind": wind, "correlation": correlation})
    output = outputs(uncertainty, uncertainty.sobol_points(2**14, 0))
    np.testing.assert_allclose(
        [output.min(axis=0), output.max(axis=0)], [[0] * 3, [50] * 3], atol=1e-9
    )
    np.testing.assert_allclose((output > 50 - 1e-9).mean(axis=0), stats.norm.sf(1), atol=0.004)
    np.testing.assert_allclose(
        output.mean(axis=0), stats.norm(30, 20).expect(lambda x: np.clip(x, 0, 50)), atol=0.01
    )
    np.testing.assert_allclose(np.corrcoef(output.T)[0, 1], 0.5 * bool(correlation), atol=0.005)
    beyond = uncertainty.inputs_from([[100, -100, 3]])
    np.testing.assert_allclose(outputs(uncertainty, beyond), [[50, 0, 33]], atol=1e-9)
    with pytest.raises(InputError, match="capacity_mw must be a number of at least 30"):
        read_uncertainty(CASE14, {"wind": [wind[0] | {"capacity_mw": 20}]})


def test_an_uncorrelated_source_keeps_its_law_through_a_reduction():
    matrix, law = [[1, 0, 0.9], [0, 1, 0], [0.9, 0, 1]], stats.lognorm(0.5)
    uncertainty = farms({"matrix": matrix, "components": 1}, ["normal", law, "normal"])
    assert uncertainty.names == ("wind B", "component 1")
    output = outputs(uncertainty, uncertainty.sobol_points(4096, 0))[:, 1]
    assert stats.kstest((output - 30) / 5 * law.std() + law.mean(), law.cdf).statistic < 1e-3


def test_reduction_gives_the_best_low_rank_covariance():
    load = CASE118.bus[:, 2][CASE118.bus[:, 2] > 0]
    matrix = 0.97 ** abs(np.subtract.outer(np.arange(99), np.arange(99)))
    study = {
        "loads": {"bus": "all", "epsilon": 0.03, "distribution": "normal"},
        "correlation": {"matrix": matrix, "keep_variance": 0.9},
    }
    uncertainty = read_uncertainty(CASE118, study)
    left, variances, _ = np.linalg.svd(0.03**2 * np.outer(load, load) * matrix)
    held, k = np.cumsum(variances) / variances.sum(), len(uncertainty.names)
    assert held[k - 2] < 0.9 <= held[k - 1] == pytest.approx(uncertainty.kept_variance)
    mixing = 100 * uncertainty.demand(CASE118.grid).p.toarray()[CASE118.bus[:, 2] > 0]
    best = left[:, :k] * variances[:k] @ left[:, :k].T
    np.testing.assert_allclose(mixing @ mixing.T, best, atol=1e-9)


def skewed_errors():
    rng = np.random.default_rng(0)
    causes = np.column_stack([rng.gamma(shape, size=6000) - shape for shape in (1, 2, 6)])
    return causes @ [[3, 2, 2], [-2, 1, 0.5], [0, 0.7, -0.5]] + [1, 0, -2]


def test_recorded_errors_keep_mean_covariance_and_joint_skew():
    errors = skewed_errors()
    uncertainty = recorded(errors)
    mixing, xi = slopes(uncertainty), uncertainty.inputs_from(errors)
    np.testing.assert_allclose(mixing @ mixing.T, np.cov(errors.T, bias=True))
    np.testing.assert_allclose(outputs(uncertainty, xi), 30 + errors)
    np.testing.assert_allclose(xi.T @ xi / len(xi), np.eye(3), atol=1e-10)
    np.testing.assert_allclose(xi.mean(axis=0), 0, atol=1e-10)
    drawn = outputs(uncertainty, uncertainty.sample(200)) - 30
    assert np.abs(drawn[:, None] - errors).max(axis=2).min(axis=1).max() < 1e-9  # whole rows


def test_forecasts_and_actuals_are_paired_by_time_without_their_gaps(tmp_path):
    errors, times = (
        skewed_errors()[:40],
        pd.date_range("2024-01-01", periods=40, freq="h", name="time"),
    )
    forecasts = pd.DataFrame(25 + np.arange(120).reshape(40, 3) / 10, times, list("ABC"))
    actuals = (forecasts + errors).drop(times[3]).iloc[::-1, ::-1].copy()
    actuals.loc[times[7], "B"] = np.nan
    forecasts.to_csv(tmp_path / "forecasts.csv")
    actuals.to_csv(tmp_path / "actuals.csv", na_rep="N/A")
    kept = np.delete(errors, [3, 7], axis=0)
    files = {name: tmp_path / f"{name}.csv" for name in ("forecasts", "actuals")}
    frames = {"forecasts": forecasts, "actuals": actuals}
    for given in (frames, files, frames | {"forecasts": forecasts.reset_index()}):
        with pytest.warns(SpiceWarning, match="Dropped 2 of the 40 rows"):
            uncertainty = read_uncertainty(CASE14, {"wind": FARMS, "correlation": given})
        np.testing.assert_allclose(
            slopes(uncertainty) @ slopes(uncertainty).T, np.cov(kept.T, bias=True)
        )
        np.testing.assert_allclose(
            outputs(uncertainty, np.zeros((1, 3)))[0], 30 + kept.mean(axis=0)
        )
    with pytest.warns(SpiceWarning, match="Only one of forecasts and actuals has times"):
        read_uncertainty(CASE14, {"wind": FARMS, "correlation": frames | {"actuals": errors}})
    for given, message in (
        ({"forecasts": forecasts}, "go together"),
        ({"forecasts": errors, "actuals": errors[1:]}, "40 forecasts and 39 actuals"),
        ({"forecasts": forecasts, "actuals": actuals.shift(freq="365D")}, "no time in common"),
    ):
        with pytest.raises(InputError, match=message):
            read_uncertainty(CASE14, {"wind": FARMS, "correlation": given})


def test_reduced_records_are_their_principal_components():
    errors = skewed_errors()
    uncertainty = recorded(errors, components=2)
    left, lengths, right = np.linalg.svd(errors - errors.mean(axis=0), full_matrices=False)
    assert uncertainty.kept_variance == pytest.approx(1 - lengths[2] ** 2 / (lengths @ lengths))
    expected = 30 + errors.mean(axis=0) + left[:, :2] * lengths[:2] @ right[:2]
    np.testing.assert_allclose(outputs(uncertainty, uncertainty.inputs_from(errors)), expected)


def test_errors_by_heading_and_in_relative_units(tmp_path):
    errors = skewed_errors()[:50].round(4)
    table = pd.DataFrame(errors, columns=["wind A", "b", "C (MW)"]).iloc[:, ::-1]
    table.index = pd.date_range("2024-01-01", periods=50, freq="h", name="time")
    table.to_csv(tmp_path / "errors.csv", sep=";", decimal=",")
    for uncertainty in (
        recorded(tmp_path / "errors.csv"),
        recorded(table.assign(other="text"), sources="wind"),
        recorded(errors / 30, unit="relative"),
    ):
        mixing = slopes(uncertainty)
        np.testing.assert_allclose(mixing @ mixing.T, np.cov(errors.T, bias=True))
        np.testing.assert_allclose(
            outputs(uncertainty, uncertainty.inputs_from(table)), 30 + errors
        )


@pytest.mark.parametrize(
    "text",
    [
        "1,0.6,0.3\n0.6,1,-0.2\n0.3,-0.2,1\n",
        "C,A,B\n1,0.3,-0.2\n0.3,1,0.6\n-0.2,0.6,1\n",
        "B,name,A,C,Remarks\n1,B,0.6,-0.2,\n0.6,A,1,0.3,checked in 2024\n-0.2,C,0.3,1,\n",
        ";A;B;C\nC;0,3;-0,2;1\nA;1;0,6;0,3\nB;0,6;1;-0,2\n",
    ],
)
@pytest.mark.parametrize("listed", [{}, {"sources": ["A", "B", "C"]}])
def test_matrix_files(tmp_path, text, listed):
    (tmp_path / "matrix.csv").write_text(text)
    mixing = slopes(farms({"matrix": tmp_path / "matrix.csv", **listed}))
    np.testing.assert_allclose(mixing @ mixing.T, np.outer(STD, STD) * MATRIX)


def test_matrix_file_labelled_with_bus_numbers(tmp_path):
    (tmp_path / "matrix.csv").write_text("bus,9,4\n4,0.5,1\n9,1,0.5\n")
    study = {
        "loads": {"bus": "all", "std_mw": 1},
        "correlation": {"matrix": tmp_path / "matrix.csv"},
    }
    mixing = 100 * read_uncertainty(CASE14, study).demand(CASE14.grid).p.toarray()[[2, 3, 8]]
    np.testing.assert_allclose(mixing @ mixing.T, [[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({}, "coefficient, matrix or errors"),
        ({"matrix": 4 * MATRIX}, "diagonal holds 4 for wind A"),
        ({"matrix": np.tril(MATRIX)}, "wind A and wind B have 0 one way and 0.6 the other"),
        ({"matrix": np.where(MATRIX == 0.3, 30, MATRIX)}, "wind A and wind C have 30"),
        ({"coefficient": -0.8}, "eigenvalue is -0.6.* by 0.62"),
        ({"matrix": np.eye(2)}, "2 columns for 3 sources"),
        ({"matrix": MATRIX[:2]}, "square"),
        ({"matrix": [[1, 0], [1]]}, "rows of equal length"),
        ({"coefficient": 0.5, "sources": ["wind A", "wind X"]}, "'wind X', which is not one"),
        ({"coefficient": 0.5, "sources": ["wind", "a"]}, "wind A twice"),
        ({"coefficient": 0.5, "sources": "solar"}, "the study has none"),
        ({"coefficient": 0.5, "components": 0}, "at least 1"),
        ({"coefficient": 0.5, "keep_variance": 95}, "from 0.01 to 1"),
        ([{"coefficient": 0.5}] * 2, "number 2: An earlier"),
        ({"errors": MATRIX}, "Remove std_mw and distribution"),
    ],
)
def test_faults_are_named(correlation, message):
    with pytest.raises(InputError, match=message):
        farms(correlation)


def test_faults_of_records_are_named():
    with pytest.raises(InputError, match=r"errors of wind C.*must vary"):
        recorded(skewed_errors() * [1, 1, 0])
    with pytest.raises(InputError, match="no gaps"):
        recorded(skewed_errors() * [1, 1, np.nan])
    with pytest.raises(InputError, match="no column for wind C"):
        farms([]).inputs_from(pd.DataFrame({"A": [1], "B": [2]}))
