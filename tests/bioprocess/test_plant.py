import numpy as np
import pytest

import pyomoed as oed
from pyomoed.bioprocess import Petersen, Plant, Process

TIMES = np.array([0.5, 1, 3])


def decay(k=0.5, **options):
    return Plant(Petersen(["A", "B"], [Process("decay", "k * A", {"A": -1, "B": 1})], {"k": k}), **options)


def course(plant, times=TIMES, **options):
    return oed.simulate(plant.model(), oed.Experiment(duration=times[-1], **options), times=times)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_batch_in_another_unit_of_time():
    plant = decay(12, rate_scale=1 / 24)
    plant.add_tank(initial={"A": 2})
    table = course(plant)
    assert_close(table["A"], 2 * np.exp(-0.5 * TIMES))
    assert_close(table["rate[decay]"], 12 * table["A"])
    assert_close(table["conversion[B]"], 0.5 * table["A"])


def test_fed_batch():
    plant = decay()
    plant.add_feed("feed", plant.add_tank(volume=2), flow=3, concentrations={"A": 4})
    table = course(plant)
    assert_close(table["V"], 2 + 3 * TIMES)
    assert_close(table["A"] * table["V"], 12 / 0.5 * (1 - np.exp(-0.5 * TIMES)))


def test_a_profile_is_the_default_of_an_input():
    plant = decay()
    plant.add_feed("feed", plant.add_tank(), flow=oed.Steps([0, 2], [1]), concentrations={})
    assert_close(course(plant)["V"], [1, 1, 5])
    assert_close(course(plant, inputs={"Q_feed": 1})["V"], 1 + TIMES)


def test_drawing_off_changes_the_volume_and_no_concentration():
    plant = decay(0)
    plant.add_outlet("sample", plant.add_tank(volume=5, initial={"A": 2}), flow=1)
    table = course(plant)
    assert_close(table["V"], 5 - TIMES)
    assert_close(table["sample[A]"], 2)


def test_aeration_and_its_control():
    plant = decay(0)
    first, second = plant.add_tank("open"), plant.add_tank("controlled")
    plant.aerate(first, "B", kla=2, saturation=8)
    plant.aerate(second, "B", kla=lambda t: (2 - second.B[t]) / (8 - second.B[t]), saturation=8)
    table = course(plant)
    assert_close(table["open.B"], 8 * (1 - np.exp(-2 * TIMES)))
    assert_close(table["controlled.B"], 2 * (1 - np.exp(-TIMES)))


def series(recycle=3):
    plant = decay()
    first, second = plant.add_tank("first", volume=2), plant.add_tank("second", volume=4)
    plant.add_feed("feed", first, flow=1, concentrations={"A": 10})
    plant.connect(first, second)
    plant.connect(second, first, flow=recycle, name="recycle")
    return plant, first, second


def test_tanks_with_a_recycle_reach_the_algebraic_steady_state():
    plant, _, second = series()
    plant.add_outlet("out", second)
    end = course(plant, [200]).iloc[0]
    assert_close(end[["first.A", "out[A]"]], np.linalg.solve([[4 + 1, -3], [-4, 4 + 2]], [10, 0]))
    assert_close(end[["Q_first_second", "Q_out"]], [4, 1])


def test_a_pump_that_takes_more_than_comes_in_is_reported():
    plant, _, second = series()
    plant.add_outlet("waste", second, flow=1.5)
    plant.add_outlet("out", second)
    with pytest.warns(oed.PyomoedWarning, match="Q_out reaches -0.5"):
        course(plant)


def test_a_settler_thickens_and_conserves_solids():
    plant = decay(0)
    settler = plant.add_settler("settler", area=1500, height=4, solids={"B": 0.75}, layers=6, feed_layer=3)
    plant.add_feed("feed", settler, flow=30_000, concentrations={"A": 7, "B": 3000})
    plant.add_outlet("under", settler, flow=12_000)
    plant.add_outlet("over", settler)
    end = course(plant, [20]).iloc[0]
    assert_close(18_000 * end["over[B]"] + 12_000 * end["under[B]"], 30_000 * 3000)
    assert_close(end[["over[A]", "under[A]"]], 7)
    assert end["over[B]"] < 100


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda p, a, b: p.add_outlet("out", a), "already overflows"),
        (lambda p, a, b: (p.connect(b, a), p.model()), "circle"),
        (lambda p, a, b: p.connect("first", b), "add_tank"),
        (lambda p, a, b: p.add_tank("first"), "already in use"),
        (lambda p, a, b: p.add_tank("third", volume=0), "above 0"),
        (lambda p, a, b: p.add_tank("third", initial={"a": 1}), "Did you mean 'A'"),
        (lambda p, a, b: p.add_tank("third", initial={"A": -1}), "at least 0"),
        (lambda p, a, b: p.add_outlet("out", b, flow=-1), "at least 0"),
        (lambda p, a, b: p.add_outlet("out", b, flow=oed.Free(0, 1)), "finite number"),
        (lambda p, a, b: p.aerate(a, "A", kla=p.block.k, saturation=1), "function of time"),
        (lambda p, a, b: (p.model(), p.add_tank("late")), "already written"),
        (lambda p, a, b: p.add_settler("s", area=1, height=1, solids={"B": 1}, layers=3), "5 of 3"),
        (
            lambda p, a, b: (p.add_settler("s", area=1, height=1, solids={"B": 1}), p.model()),
            "needs an inflow",
        ),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(oed.ModelError, match=message):
        mistake(*series())


def test_units_reach_pyomo():
    def plant(unit):
        return Plant(
            Petersen({"A": ("g/l", "acid")}, [Process("loss", "k", {"A": -1})], {"k": (1, unit, "")})
        )

    assert str(plant("1/h").add_tank().A.get_units()) == "g/l"
    with pytest.raises(oed.ModelError, match="unit of k"):
        plant("g COD/m3")


def test_a_steady_state_from_which_one_biomass_is_absent():
    """It must not grow from rounding error, even if it could. The reference is the same plant without that biomass."""

    def designed(**growth):
        processes = [
            Process(f"growth of {x}", f"{k}*mu*monod(S,K)*{x}", {"S": "-1/Y", x: 1})
            for x, k in growth.items()
        ]
        processes += [Process(f"decay of {x}", f"b*{x}", {"S": 1, x: -1}) for x in growth]
        plant = Plant(Petersen(["S", *growth], processes, {"mu": 4, "K": 10, "Y": 0.67, "b": 0.3}))
        first, second = (plant.add_tank(name, volume=1000, initial={"X": 100}) for name in ("one", "two"))
        plant.add_feed("feed", first, flow=250, concentrations={"S": 300})
        plant.connect(first, second)
        plant.connect(second, first, flow=500, name="back")
        plant.add_outlet("out", second)
        experiment = oed.Experiment(
            duration=2,
            steady_state=True,
            inputs={"Q_feed": oed.Steps([250, 750, 250], [0.25, 1])},
            measurements=oed.Measurement(["one.S", "two.X"], times=oed.Samples(3, among=np.arange(1, 9) / 4)),
        )
        return oed.design_experiment(plant.model(), experiment, ["mu", "Y"])

    for rate in (0.5, 1, 1.5):
        assert designed(Z=rate, X=1).value == pytest.approx(designed(X=1).value, abs=1e-6)
