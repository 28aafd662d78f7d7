import itertools
import math

import numpy as np
import pandas as pd
import pytest
from blocks import series

import pyomoed as oed
from pyomoed import models
from pyomoed.identifiability.practical.orthogonal import orthogonal_magnitudes
from pyomoed.identifiability.practical.search import Search

NITRIFIERS = {"Y": "Y_AOO", "mu": "mu_AOO", "Ks": "Ks_AOO", "Ko": "Ko_AOO", "b": "b_AOO"}
# The standard index of unweighted sensitivities every minute, computed with SciPy.
COLLINEARITY = {
    "Ko+b": 1.69972,
    "Ks+b": 1.65108,
    "Ks+Ko": 3.53711,
    "mu+b": 1.69035,
    "mu+Ko": 24.3005,
    "mu+Ks": 3.41927,
    "Y+b": 1.67331,
    "Y+Ko": 22.1657,
    "Y+Ks": 3.4011,
    "Y+mu": 83.7425,
    "Ks+Ko+b": 3.54722,
    "mu+Ko+b": 24.3938,
    "mu+Ks+b": 3.42539,
    "mu+Ks+Ko": 25.0583,
    "Y+Ko+b": 22.7615,
    "Y+Ks+b": 3.40307,
    "Y+Ks+Ko": 22.9477,
    "Y+mu+b": 100.769,
    "Y+mu+Ko": 89.1818,
    "Y+mu+Ks": 84.5034,
    "Y+mu+Ks+Ko": 89.2134,
    "Y+mu+Ks+b": 101.019,
    "Y+mu+Ko+b": 105.269,
    "Y+Ks+Ko+b": 23.4367,
    "mu+Ks+Ko+b": 25.1062,
    "Y+mu+Ks+Ko+b": 105.286,
}
TABLE_4_5 = [
    [1.63, 0.18, 1430, 7.61],
    [0.18, 20700, -25300, -119],
    [1430, -25300, 1.07e7, 17100],
    [7.61, -119, 17100, 565],
]


def random_table(seed, count=12, samples=30):
    random = np.random.default_rng(seed)
    shapes = random.standard_normal((samples, count)) * random.uniform(0.5, 0.9) ** np.arange(count)
    columns = shapes @ random.standard_normal((count, count)) * 10 ** random.uniform(-1.2, 0.6, count)
    return pd.DataFrame(columns, columns=[f"p{i}" for i in range(count)])


def enumerated(table):
    """Every subset's measures, from singular values."""
    rows = []
    for size in range(1, table.shape[1] + 1):
        subsets = np.array(list(itertools.combinations(range(table.shape[1]), size)))
        columns = table.to_numpy()[:, subsets].transpose(1, 0, 2)
        _, values, vectors = np.linalg.svd(columns, full_matrices=False)
        roots = vectors / values[:, :, None]
        roots /= np.linalg.norm(roots, axis=1, keepdims=True)
        unit = columns / np.linalg.norm(columns, axis=1, keepdims=True)
        measures = {
            "subset": [tuple(names) for names in table.columns.to_numpy()[subsets]],
            "size": size,
            "D": 2 * np.log10(values).sum(axis=1),
            "modE": (values[:, 0] / values[:, -1]) ** 2,
            "collinearity": 1 / np.linalg.svd(unit, compute_uv=False)[:, -1],
            "correlation": np.abs(roots.transpose(0, 2, 1) @ roots - np.eye(size)).max(axis=(1, 2)),
        }
        rows.append(pd.DataFrame(measures))
    return pd.concat(rows, ignore_index=True)


def test_collinearity_indices_of_two_step_nitrification():
    measurements = [oed.Measurement(name, times=oed.Every(1 / 1440)) for name in ("S_NH", "S_NO2", "S_O")]
    experiment = oed.Experiment(duration=180 / 1440, conditions={"mu_NOO": 0}, measurements=measurements)
    found = oed.practical_identifiability(
        models.two_step_nitrification(), experiment, list(NITRIFIERS.values())
    )
    listed = dict(zip(found.subsets()["subset"], found.subsets()["collinearity"]))
    assert len(listed) == len(COLLINEARITY) == 26
    for label, expected in COLLINEARITY.items():
        names = tuple(NITRIFIERS[key] for key in label.split("+"))
        assert listed[names] == pytest.approx(expected, rel=1e-3)
        assert found.measures(names)["collinearity"] == pytest.approx(expected, rel=1e-3)
    assert "mu_AOO and Y_AOO have nearly the same effect (collinearity index 83.7)" in str(found)


def test_table_4_5():
    names = ["k6", "mu1max", "mu2max", "kLa"]
    information = oed.Information(pd.DataFrame(TABLE_4_5, names, names), pd.Series([300, 1.5, 0.5, 5], names))
    found = oed.select_parameters(information, method="correlation", scaled=False)
    assert (found.selected, found.proven) == (tuple(names), True)
    assert 10 ** found.ranking["D"][0] == pytest.approx(1.64e14, abs=0.005e14)
    assert found.ranking["correlation"][0] == pytest.approx(0.31, abs=0.005)
    lower = found.correlation.to_numpy()[np.tril_indices(4, -1)]
    assert lower == pytest.approx([-0.03, -0.31, 0.05, -0.19, 0.03, -0.15], abs=0.005)
    stricter = oed.select_parameters(information, method="correlation", limit=0.3, scaled=False)
    assert stricter.selected == ("mu1max", "mu2max", "kLa")


@pytest.mark.parametrize("seed", range(8))
def test_every_exact_search_agrees_with_enumeration(seed, monkeypatch):
    if seed % 2:  # branch and bound alone, without a good subset to start from
        monkeypatch.setattr(Search, "_beam", lambda _: None)
    table = random_table(seed)
    every = enumerated(table)
    limits = {"collinearity": (3, 10), "modE": (30, 1e4, math.inf), "correlation": (0.3, 0.7)}
    for method, size in itertools.product(limits, (None, 1, 3, 6)):
        for limit in limits[method]:
            allowed = every[(every[method] <= limit) & ((every["size"] == size) | (size is None))]
            best = allowed.sort_values(
                ["size", "D"] if method == "collinearity" else "D", ascending=False
            ).head(5)
            options = {"method": method, "limit": limit, "size": size, "cutoff": 0}
            if best.empty:
                with pytest.raises(oed.SingularInformationError, match="There is no subset"):
                    oed.select_parameters(table, **options)
                continue
            found = oed.select_parameters(table, **options)
            assert found.proven
            assert found.ranking["subset"].tolist() == best["subset"].tolist()
            for name in ("D", *limits):
                assert found.ranking[name].to_numpy() == pytest.approx(
                    best[name].to_numpy(), rel=1e-5, abs=1e-7
                )


def test_a_forbidden_subset_may_have_an_allowed_superset():
    covariance = np.full((3, 3), -0.45) + 1.45 * np.eye(3)
    information = oed.Information(
        pd.DataFrame(np.linalg.inv(covariance), [*"abc"], [*"abc"]), pd.Series(1.0, [*"abc"])
    )
    assert len(oed.select_parameters(information, parameters=["a", "b"], method="correlation").selected) == 1
    assert oed.select_parameters(information, method="correlation").selected == ("a", "b", "c")


def test_an_unfinished_search_says_so():
    table = random_table(0, count=40, samples=80)
    found = oed.select_parameters(table, time_limit=0)
    columns = table[list(found.selected)].to_numpy()
    assert not found.proven and "not proven best" in str(found)
    assert 1 / np.linalg.svd(columns / np.linalg.norm(columns, axis=0), compute_uv=False)[-1] <= 10


def residual(table, name, chosen):
    basis = table[chosen].to_numpy()
    return table[name] - (basis @ np.linalg.lstsq(basis, table[name])[0] if chosen else 0)


def test_kim_and_li_follow_their_definitions():
    table = random_table(3)
    sizes, components = np.linalg.eigh(table.T @ table)
    effects = pd.Series(np.abs(components) @ sizes / sizes.sum(), table.columns)
    definitions = {
        ("orthogonal", "magnitude"): lambda name, rest: rest @ rest,
        ("principal_components", "index"): lambda name, rest: (
            effects[name] * np.linalg.norm(rest) / np.linalg.norm(table[name])
        ),
    }
    for (method, column), score in definitions.items():
        expected = {}
        while len(expected) < 12:
            scores = {n: score(n, residual(table, n, list(expected))) for n in table if n not in expected}
            expected[max(scores, key=scores.get)] = max(scores.values())
        found = oed.select_parameters(table, method=method, size=4)
        assert (found.selected, found.proven) == (tuple(expected)[:4], False)
        assert found.table[column].to_dict() == pytest.approx(expected, rel=1e-6)


def test_where_kim_and_li_stop():
    table = pd.DataFrame(np.diag([1.0, 3.0, 0.1, 2.0]), columns=[*"abcd"])
    assert oed.select_parameters(table, method="orthogonal", limit=0.9).selected == ("b", "d")  # 13 of 14.01
    assert oed.select_parameters(table, method="principal_components", limit=0.1).selected == ("b", "d", "a")
    order, magnitudes = orthogonal_magnitudes(np.array([[1, 2, 0], [0, 1, 3]]))
    assert order.tolist() == [2, 1, 0] and magnitudes == pytest.approx([9, 4, 0])


@pytest.mark.parametrize(
    "method", ["collinearity", "modE", "correlation", "principal_components", "orthogonal"]
)
def test_twins_and_idle_parameters_are_never_selected_together(method):
    limit = {"collinearity": math.inf, "modE": math.inf, "principal_components": 0}.get(method, 1)
    table = pd.DataFrame({"a": [10, 20, 0], "twin": [30, 60, 0], "idle": 0, "b": [0, 10, 10]})
    found = oed.select_parameters(table, method=method, limit=limit)
    assert set(found.selected) == {"twin", "b"}
    assert found.table.loc["idle", "error"] == math.inf


def test_importance_against_a_closed_form():
    times = np.arange(1.0, 6.0)
    experiment = oed.Experiment(measurements=oed.Measurement("A", times=times, noise=oed.Noise(absolute=0.1)))
    slopes = -times * np.exp(-0.7 * times) / 0.1
    found = oed.practical_identifiability(series(), experiment, ["k2", "k1"])
    expected = [np.sqrt(np.mean(slopes**2)), -slopes.mean(), slopes.mean(), slopes.max(), slopes.min()]
    assert found.importance.loc["k1"].tolist() == pytest.approx(0.7 * np.array(expected))
    assert found.importance.index.tolist() == ["k1", "k2"] and found.selection.selected == ("k1",)
    assert found.measures("k1")["determinant measure"] == pytest.approx(0.7 * np.linalg.norm(slopes))
    assert found.measures(["k1", "k2"])["collinearity"] == math.inf
    ranged = oed.practical_identifiability(series(), experiment, ["k1"], ranges={"k1": 0.05})
    assert ranged.by_output.loc["k1", "A"] == pytest.approx(0.05 * expected[0])


def test_all_sources_give_the_same_selection():
    model, names, noise = series(), ["k1", "k2", "A(0)"], oed.Noise(absolute=0.01)
    experiment = oed.Experiment(measurements=oed.Measurement("B", times=range(1, 9), noise=noise))
    dataset = oed.Dataset(oed.synthetic_data(model, experiment), experiment)
    scaled = oed.fisher_information(model, experiment, names, scaled=True)
    sources = [
        (model, experiment, names),
        (model, dataset, names),
        (scaled,),
        (oed.fisher_information(model, experiment, names),),
        (oed.sensitivities(model, experiment, names, scaled=True) / 0.01,),
    ]
    for source in sources:
        found = oed.select_parameters(*source, method="modE")
        assert found.ranking["D"][0] == pytest.approx(scaled.criterion("D"))
        assert found.table["error"].to_dict() == pytest.approx(scaled.standard_errors.to_dict())
    informed = oed.select_parameters(model, experiment, names, method="modE", prior=scaled)
    assert informed.ranking["D"][0] == pytest.approx(scaled.criterion("D") + 3 * math.log10(2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "colinearity"}, "Did you mean 'collinearity'"),
        ({"method": "correlation", "limit": 10}, "from 0 to 1"),
        ({"limit": math.nan}, "finite"),
        ({"size": 13}, "No 13 parameters"),
        ({"size": 0}, "whole number"),
        ({"method": "orthogonal", "size": 2, "limit": 0.9}, "only one"),
        ({"cutoff": 5}, "share"),
        ({"parameters": ["p1", "q"]}, "q is not among"),
        ({"ranges": {"p1": 0}}, "above 0"),
        ({"values": {"p1": 1}}, "need a Model"),
        ({"model": pd.DataFrame({"a": [1, np.nan]})}, "finite numbers"),
        ({"model": pd.DataFrame({"a": [0, 0]})}, "No parameter has any influence"),
        ({"model": pd.DataFrame(np.eye(2), [*"ab"], [*"ab"])}, "no table of sensitivities"),
        ({"model": series(), "parameters": "k1"}, "at least one Experiment"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(oed.PyomoedError, match=message):
        oed.select_parameters(**{"model": random_table(0), **options})


def test_too_many_subsets_are_not_listed():
    found = oed.practical_identifiability(pd.DataFrame(np.eye(25)).add_prefix("p"))
    assert len(found.selection.selected) == 25
    with pytest.raises(oed.ExperimentError, match="select_parameters"):
        found.subsets()
