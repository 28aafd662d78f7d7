import pytest
from blocks import series

import pyomoed as oed

NAMES = ["k1", "k2"]


@pytest.fixture(scope="module")
def analyses():
    model, noise = series(), oed.Noise(absolute=0.01)
    planned = oed.Experiment(measurements=oed.Measurement(["A", "B"], times=[1, 2, 4, 8], noise=noise))
    blank = oed.Experiment(duration=9, measurements=oed.Measurement("B", times=oed.Samples(2)))
    data = oed.Dataset(oed.synthetic_data(model, planned), planned)
    fit, problem = oed.estimate(model, data, NAMES), oed.DesignProblem(model, blank, NAMES)
    design = problem.solve(starts=1)
    return [
        oed.bootstrap(fit, 5),
        oed.profile_likelihood(fit),
        oed.prediction_bands(model, planned, fit),
        oed.validate(model, data, fit),
        problem.assess(design, {"k1": (0.5, 1)}, samples=2, optimum=False),
        problem.sensitivity(design),
        oed.compare_methods(model, blank, NAMES, methods=["nelder-mead"], seeds=1),
        oed.criterion_surface(model, blank, NAMES, points=3),
        oed.structural_identifiability(model, "B", NAMES),
        oed.practical_identifiability(model, planned, NAMES),
        oed.select_parameters(model, planned, NAMES),
        oed.select_and_estimate(model, data, NAMES),
        oed.check_derivatives(model, planned, NAMES),
    ]


def test_analyses_load_as_they_were_saved(analyses, tmp_path):
    oed.save(analyses, tmp_path / "first.json")
    loaded = oed.load(tmp_path / "first.json")
    oed.save(loaded, tmp_path / "second.json")
    assert list(map(str, loaded)) == list(map(str, analyses))
    assert (tmp_path / "first.json").read_bytes() == (tmp_path / "second.json").read_bytes()
