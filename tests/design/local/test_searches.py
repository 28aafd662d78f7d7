"""Default searches on problems with many local optima, whose best design is known."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import block, decay, fed, of_time, runs, series, static
from scipy.optimize import minimize_scalar

import pyomoed as oed
from pyomoed import Experiment, Free, Limit, Measurement, Pulse, Samples, Steps
from pyomoed.design.evaluation.evaluator import Evaluator
from pyomoed.design.local.blurring import blurred
from pyomoed.simulation.root_finding import RootFinder
from pyomoed.solvers.control import Deadline


@pytest.mark.parametrize("seed", range(2))
def test_sample_times_over_eight_decades(seed):
    rates = {"a": 3e3, "b": 2.0, "c": 1e-3}
    m = block(states=dict.fromkeys("ABC", 1.0), **rates)
    for state in "ABC":
        rule = lambda m, t, n=state: m.component(f"d{n}")[t] == -m.component(n.lower()) * m.component(n)[t]  # noqa: E731
        m.add_component(f"decay_{state}", pyo.Constraint(m.t, rule=lambda m, t, rule=rule: rule(m, t)))
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.A[t] + m.B[t] + m.C[t])
    experiment = Experiment(duration=1e4, measurements=Measurement("y", times=Samples(6)))
    found = oed.design_experiment(oed.Model(m), experiment, list(rates), scaled=True, seed=seed)
    # The decays hardly overlap, so each is sampled twice at its own 1 / k, where k dy/dk is -1 / e.
    assert found.status == "optimal" and found.value == pytest.approx(3 * np.log10(2 / np.e**2), abs=1e-4)
    assert found.variables.tolist() == pytest.approx(np.repeat([1 / k for k in rates.values()], 2), rel=0.02)


def test_doses_over_nine_decades_are_replicated_evenly():
    model = static(lambda m: m.x / (m.low + m.x) + m.x / (m.high + m.x), low=1e-3, high=1e3)
    found = oed.design_experiment(model, runs(6, 1e-5, 1e4), ["low", "high"], scaled=True)
    assert sorted(found.variables) == pytest.approx([1e-3] * 3 + [1e3] * 3, rel=0.01)
    assert found.starts_at_best > found.starts / 2 and f"({found.starts_at_best} reached this value)" in str(
        found
    )


def test_the_replicates_of_a_cubic_are_balanced_from_a_poor_guess():
    model = static(lambda m: m.a + m.b * m.x + m.c * m.x**2 + m.d * m.x**3, a=1.0, b=1.0, c=1.0, d=1.0)
    guess = [-1, -1, -1, -1, -1, -0.4, 0.4, 1]
    experiments = [
        Experiment(inputs={"x": Free(-1, 1, start=x)}, measurements=Measurement("y")) for x in guess
    ]
    found = oed.design_experiment(model, experiments, list("abcd"), starts=1)
    assert sorted(found.variables) == pytest.approx(np.repeat([-1, -(0.2**0.5), 0.2**0.5, 1], 2), abs=1e-4)


def test_runs_that_differ_are_not_taken_for_replicates():
    def run(upper=1.0, noise=1.0):
        return Experiment(
            inputs={"x": Free(0, upper)}, measurements=Measurement("y", noise=oed.Noise(absolute=noise))
        )

    twice = Experiment(inputs={"x": 2 * Free(0, 1)}, measurements=run().measurements)
    problem = oed.DesignProblem(
        static(lambda m: m.a * m.x, a=1.0), [run(), run(2), run(), run(noise=3), twice], "a"
    )
    assert problem._problem.space.kinds == [0, 1, 0, 3, 4]


@pytest.mark.parametrize("seed", range(2))
def test_a_dose_and_its_sample_pass_the_other_samples(seed):
    experiment = Experiment(
        duration=30,
        initial={"x": 0},
        pulses=[
            Pulse("x", amount=1, time=Free(0, 30, start=29)),
            Pulse("x", amount=1, time=Free(0, 30, start=3)),
        ],
        measurements=Measurement("x", times=Samples(2)),
    )
    found = oed.design_experiment(decay(), experiment, "k", seed=seed)
    assert 10**found.value == pytest.approx(
        2 * (2 * 2 / np.e) ** 2, rel=1e-5
    )  # both samples 1 / k after both doses


@pytest.mark.parametrize("starts", [1, None])
def test_doses_find_the_minute_before_the_samples(starts):
    """Each dose tells most 1 / k before a sample, and next to nothing elsewhere. Only the first can reach t = 1."""
    times = [Free(0, 30, start=24.99), Free(20, 40, start=33), Free(45, 70, start=47)]
    experiment = Experiment(
        duration=72,
        initial={"x": 0},
        pulses=[Pulse("x", amount=1, time=time) for time in times],
        measurements=[
            Measurement("x", times=[1], noise=oed.Noise(absolute=0.1)),
            Measurement("x", times=[25, 60], noise=oed.Noise(absolute=1)),
        ],
    )
    found = oed.design_experiment(decay(k=60.0), experiment, "k", scaled=True, starts=starts)
    assert found.variables.tolist() == pytest.approx(np.array([1, 25, 60]) - 1 / 60, abs=1e-4)
    assert found.status == "optimal" and 10**found.value == pytest.approx(102 / np.e**2, rel=1e-5)


def test_runs_with_two_blanks_in_one_pulse_can_be_compared():
    def run():
        refill = Pulse("x", to=Free(2, 3), time=oed.When("x", below=Free(0.2, 0.5)))
        return Experiment(duration=1, pulses=refill, measurements=Measurement("x", times=[1]))

    assert oed.DesignProblem(decay(), [run(), run()], "k")._problem.space.kinds == [0, 0]


def test_a_root_that_rests_on_its_bound_needs_no_search(monkeypatch):
    """On a rough mesh the free amount f dips below 0. Looking for another root there would take minutes."""
    m = block(states={"x": 1.0}, k=8.0)
    m.u, m.f = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, None), initialize=1)
    m.binding = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == m.f[t] + 1.5 * m.f[t] ** 2)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.k * m.f[t])
    experiment = Experiment(
        duration=10, inputs={"u": Free(0, 4)}, measurements=Measurement("f", times=oed.Every(0.1))
    )
    problem = oed.DesignProblem(oed.Model(m, inputs="u"), experiment, "k")._problem
    monkeypatch.setattr(RootFinder, "_rescue", lambda *_: pytest.fail("It searched."))
    sampled = Evaluator(problem, problem.accuracy(0.05))(np.zeros(1)).sampled[0][0]
    f, x = sampled.jets[0][:, 0, 0], sampled.interpolation.points[problem.layouts[0].sample_rows[0], 0, 1]
    assert f.min() < -1e-8 and f == pytest.approx((np.sqrt(1 + 6 * x) - 1) / 3, abs=1e-12)


def test_a_note_says_when_only_one_start_reached_the_best():
    model = static(lambda m: m.a * (pyo.sin(40 * m.x) + 3 * pyo.exp(-((1000 * (m.x - 0.5)) ** 2))), a=1.0)
    experiment = Experiment(inputs={"x": Free(0, 1)}, measurements=Measurement("y"))
    found = oed.design_experiment(model, experiment, "a", start={"x": 0.5}, starts=4)
    assert (found.starts, found.starts_at_best) == (4, 1) and any(
        "Only one of the 4 starts" in n for n in found.notes
    )
    assert not any(
        "Only one" in note for note in oed.design_experiment(model, experiment, "a", starts=1).notes
    )


def test_the_blurred_twins_keep_the_amount_of_information():
    experiment = Experiment(
        duration=4,
        inputs={"u": Free(0, 1, start=1)},
        measurements=Measurement("x", times=np.arange(1, 17) / 4),
    )
    problem = oed.DesignProblem(fed(), experiment, "gain")._problem
    sharp, smooth, between = (
        Evaluator(own, own.accuracy(1e-6))(np.ones(1)).totals.item() for own in (problem, *blurred(problem))
    )
    assert smooth == pytest.approx(sharp, rel=2e-3) and 0 < (between - sharp) / (smooth - sharp) < 1


def test_a_search_towards_a_singular_output_is_set_aside():
    # The information grows without bound towards x = 1, and has a real maximum near x = 0.2.
    model = static(lambda m: 5 * m.a * pyo.exp(-(((m.x - 0.2) / 0.2) ** 2)) + 0.1 * pyo.log(m.a - m.x), a=1.0)
    found = oed.design_experiment(model, runs(1, 0, 1.2), "a", start={"x": 0.99}, starts=6)
    best = minimize_scalar(lambda x: -5 * np.exp(-(((x - 0.2) / 0.2) ** 2)) - 0.1 / (1 - x), bounds=(0, 0.5))
    assert found.status == "optimal" and found.variables.item() == pytest.approx(best.x, abs=1e-4)
    assert any("set aside" in note for note in found.notes)


class TestSingularOptima:
    def test_two_samples_give_the_area_under_a_curve_of_three_parameters(self):
        """Atkinson, Chaloner, Herzberg and Juritz (1993) give the times 0.2327 and 17.63."""
        a, b, c = 0.05884, 4.298, 21.8
        model = of_time(lambda m, t: m.c * (pyo.exp(-m.a * t) - pyo.exp(-m.b * t)), a=a, b=b, c=c)
        area = np.array([-c / a**2, c / b**2, 1 / a - 1 / b])
        criterion = oed.PredictionVariance(pd.DataFrame([area], columns=list("abc")))
        experiment = Experiment(duration=48, measurements=Measurement("y", times=Samples(2)))
        found = oed.design_experiment(model, experiment, list("abc"), criterion=criterion)
        t = found.variables.to_numpy()
        slopes = np.array([-c * t * np.exp(-a * t), c * t * np.exp(-b * t), np.exp(-a * t) - np.exp(-b * t)])
        weights = np.linalg.lstsq(slopes, area, rcond=None)[0]
        assert slopes @ weights == pytest.approx(area, abs=1e-5 * np.abs(area).max())
        assert found.status == "optimal" and found.value == pytest.approx(weights @ weights, rel=1e-4)
        assert t == pytest.approx([0.2327, 17.63], rel=5e-3) and any(
            "nominal values alone" in n for n in found.notes
        )

    @pytest.mark.parametrize("count", [2, 4])
    def test_the_slope_of_a_parabola_needs_only_the_ends(self, count):
        model = static(lambda m: m.a + m.b * m.x + m.c * m.x**2, a=1.0, b=1.0, c=1.0)
        found = oed.design_experiment(model, runs(count, -1, 1), list("abc"), criterion=oed.Ds("b"))
        assert found.status == "optimal" and 10**found.value == pytest.approx(count, rel=1e-4)

    @pytest.mark.parametrize("centre", [0.0, 0.25])
    def test_an_intercept_is_measured_where_nothing_else_acts(self, centre):
        model = static(lambda m: m.a + m.b * (m.x - centre) + m.c * (m.x - centre) ** 2, a=1.0, b=1.0, c=1.0)
        found = oed.design_experiment(model, runs(3, -1, 0.7), list("abc"), criterion=oed.Ds("a"), starts=4)
        assert found.status == "optimal" and 10**found.value == pytest.approx(3)
        assert found.variables.tolist() == [centre] * 3

    @pytest.mark.parametrize("method", ["reduced", "simultaneous"])
    def test_the_height_of_a_peak_is_measured_at_the_peak(self, method):
        a, b = 0.7, 0.2
        top = np.log(a / b) / (a - b)
        first, second = np.exp(-a * top), np.exp(-b * top)
        height = a / (a - b) * (second - first)
        slopes = [
            height * (1 / a - 1 / (a - b)) + a / (a - b) * top * first,
            (height - a * top * second) / (a - b),
        ]
        criterion = oed.PredictionVariance(pd.DataFrame([slopes], columns=["k1", "k2"]))
        experiment = Experiment(duration=12, measurements=Measurement("B", times=Samples(4)))
        found = oed.design_experiment(
            series(a, b), experiment, ["k1", "k2"], criterion=criterion, method=method, starts=1
        )
        assert found.status == "optimal" and found.value == pytest.approx(1 / 4, rel=1e-4)
        assert found.variables.tolist() == pytest.approx([top] * 4, rel=5e-3)

    def test_what_no_design_determines_is_still_refused(self):
        model = static(lambda m: (m.a + m.b) * m.x, a=1.0, b=1.0)
        with pytest.raises(oed.SingularInformationError):
            oed.design_experiment(model, runs(2, 0, 1), ["a", "b"], criterion=oed.Ds("a"), starts=3)


class TestSteppedVariables:
    def test_six_runs_of_a_quadratic_against_all_designs(self):
        model = static(
            lambda m: m.a + m.b * m.u + m.c * m.v + m.d * m.u * m.v + m.e * m.u**2 + m.f * m.v**2,
            ("u", "v"),
            **dict.fromkeys("abcdef", 1.0),
        )
        experiments = [
            Experiment(inputs={n: Free(-1, 1, step=1) for n in "uv"}, measurements=Measurement("y"))
            for _ in range(7)
        ]
        found = oed.design_experiment(model, experiments, list("abcdef"))
        rows = np.array([[1, u, v, u * v, u * u, v * v] for u, v in itertools.product([-1, 0, 1], repeat=2)])
        every = rows[np.array(list(itertools.combinations_with_replacement(range(9), 7)))]
        assert (found.method, found.solver) == ("exchange", "coordinate exchange")
        assert 10**found.value == pytest.approx(np.linalg.det(every.transpose(0, 2, 1) @ every).max())

    def test_a_mixture_in_steps(self):
        model = static(lambda m: m.a * m.u + m.b * m.v + m.c * m.u * m.v, ("u", "v"), a=1.0, b=1.0, c=1.0)
        shares = [[Free(0, 1, step=0.02) for _ in "uv"] for _ in range(3)]
        experiments = [
            Experiment(inputs=dict(zip("uv", own)), measurements=Measurement("y")) for own in shares
        ]
        found = oed.design_experiment(
            model, experiments, list("abc"), constraints=[u + v == 1 for u, v in shares], starts=8
        )
        assert sorted(found.variables.iloc[::2]) == pytest.approx([0, 0.5, 1])

    def test_a_dynamic_model_with_a_limit_against_all_designs(self):
        def run(values):
            return Experiment(
                duration=4,
                inputs={"u": Steps(values)},
                measurements=Measurement("x", times=[1, 2, 3, 4]),
                limits=Limit("x", upper=2.2),
            )

        def exact(values):
            x, slope, rows, peak = 0.0, 0.0, [], 0.0
            for u in values:
                decayed = np.exp(-0.5)
                x, slope = 2 * u + (x - 2 * u) * decayed, -4 * u + (slope + 4 * u - (x - 2 * u)) * decayed
                rows, peak = [*rows, [slope, x]], max(peak, x)
            return np.linalg.det(np.transpose(rows) @ np.array(rows)) * (peak <= 2.2)

        found = oed.design_experiment(fed(), run([Free(0, 3, step=1) for _ in range(4)]), ["k", "gain"])
        assert 10**found.value == pytest.approx(
            max(map(exact, itertools.product(range(4), repeat=4))), rel=1e-6
        )


def test_candidate_runs_give_the_weights_of_the_continuous_design(tmp_path):
    model = static(lambda m: m.a + m.b * m.x + m.c * m.x**2, a=1.0, b=1.0, c=1.0)
    candidates = [
        Experiment(inputs={"x": x}, measurements=Measurement("y", optional=True, cost=1))
        for x in (-1, -0.5, 0, 0.5, 1)
    ]
    found = oed.design_experiment(model, candidates, list("abc"), budget=3)
    assert found.relaxation["samples"].tolist() == [f"experiment[{k}].y" for k in range(5)]
    assert found.relaxation["weight"].tolist() == pytest.approx([1, 0, 1, 0, 1], abs=1e-4)
    assert found.relaxation["taken"].tolist() == [1, 0, 1, 0, 1]
    found.plot(tmp_path / "weights.png", kind="weights")
    assert (tmp_path / "weights.png").stat().st_size > 1000


@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
@pytest.mark.parametrize("start", [0.5, 8.0], ids=["feasible guess", "infeasible guess"])
def test_a_search_that_is_cut_short_anywhere_keeps_the_limit(monkeypatch, method, start):
    """The clock is a count of the times that the search looks at it."""
    experiment = Experiment(
        duration=6,
        inputs={"u": Steps([Free(0, 10, start=start) for _ in range(6)])},
        measurements=Measurement("x", times=oed.Every(1)),
        limits=Limit("x", upper=3),
    )
    problem, values = oed.DesignProblem(fed(), experiment, ["k", "gain"]), []
    for allowed in (0, 6, 12, 25, 50, 120, 400, 10**9):
        looks = itertools.count()
        monkeypatch.setattr(
            Deadline,
            "reason",
            property(lambda _, looks=looks, allowed=allowed: "time limit" * (next(looks) >= allowed) or None),
        )
        try:
            found = problem.solve(method, starts=1)
        except oed.SolverError as error:
            assert start == 8 and not values and "Allow more time" in str(error)
            continue
        assert oed.simulate(problem.model, found.experiment, times=np.arange(7))["x"].max() <= 3 * (1 + 1e-5)
        values.append(found.value)
    assert (
        len(values) >= 2 and values[-1] >= max(values) - 1e-4 and (start == 8 or values[-1] > values[0] + 1)
    )
