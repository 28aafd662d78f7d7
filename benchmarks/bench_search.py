"""How often the default search finds the best design that is known, on problems with many local optima."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pyomo.environ as pyo
from bench_design import problem
from pyomo.dae import ContinuousSet, DerivativeVar
from timing import fresh, table

import pyomoed as oed

SEEDS, MANY_STARTS = 30, 2000
Problem = tuple[oed.Model, oed.Experiment, list[str]]


def driven(rates: Callable[..., Sequence[Any]], **parameters: float) -> Any:
    """A block with two states x[i] that start at 0. `rates` takes them, the input u and the parameters."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.p = pyo.Param(list(parameters), initialize=parameters, mutable=True)
    m.u, m.x = pyo.Var(m.t), pyo.Var(range(2), m.t)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.x[:, 0].fix(0)
    m.balance = pyo.Constraint(
        range(2),
        m.t,
        rule=lambda m, i, t: m.dx[i, t] == rates(m.x[0, t], m.x[1, t], m.u[t], *m.p.values())[i],
    )
    return m


def stepped(m: Any, steps: int, ends: tuple[float, float], **experiment: Any) -> Problem:
    inputs = {"u": oed.Steps([oed.Free(*ends) for _ in range(steps)])}
    return (
        oed.Model(m, inputs=["u"]),
        oed.Experiment(inputs=inputs, **experiment),
        [p.name for p in m.p.values()],
    )


def spring() -> Problem:
    """A mass on a hardening spring, pushed by a force."""
    m = driven(lambda x, v, u, c, k, b, g: [v, g * u - c * v - k * x - b * x**3], c=0.25, k=1, b=0.6, g=1)
    position = oed.Measurement("x[0]", times=oed.Every(2), noise=oed.Noise(absolute=0.02))
    return stepped(m, 14, (-1, 1), duration=20, measurements=position)


def gene() -> Problem:
    """An inducer switches on a gene, whose protein is measured."""

    def rates(
        rna: Any, protein: Any, u: Any, most: Any, half: Any, hill: Any, first: Any, second: Any
    ) -> list[Any]:
        return [0.05 + most * u**hill / (half**hill + u**hill) - first * rna, rna - second * protein]

    m = driven(rates, most=2, half=8, hill=2.5, first=1.2, second=0.25)
    protein = oed.Measurement("x[1]", times=oed.Every(1.5), noise=oed.Noise(absolute=0.03, relative=0.03))
    return stepped(m, 8, (0.1, 100), duration=24, measurements=protein)


def nitrification() -> Problem:
    """Ammonium is fed to a respirometer, and oxidised in two steps that each end abruptly."""

    def rates(ammonium: Any, nitrite: Any, u: Any, first: Any, K_1: Any, second: Any, K_2: Any) -> list[Any]:
        oxidised = first * ammonium / (K_1 + ammonium)
        return [u - oxidised, oxidised - second * nitrite / (K_2 + nitrite)]

    m = driven(rates, first=4, K_1=0.3, second=2.5, K_2=0.5)

    @m.Expression(m.t)
    def uptake(m: Any, t: float) -> Any:
        ammonium, nitrite = rates(m.x[0, t], m.x[1, t], 0, *m.p.values())
        return -4.3 * ammonium - 1.1 * nitrite

    oxygen = oed.Measurement("uptake", times=oed.Every(0.8), noise=oed.Noise(absolute=0.1))
    return stepped(m, 7, (0, 10), duration=8, initial={"x[0]": oed.Free(0, 8)}, measurements=oxygen)


def fishing() -> Problem:
    """Prey and predators are both fished, and only the prey are counted. The states are their changes."""

    def rates(x: Any, y: Any, u: Any, birth: Any, loss: Any, death: Any, gain: Any) -> list[Any]:
        prey, predators = 0.5 + x, 0.7 + y
        return [prey * (birth - loss * predators - 0.4 * u), predators * (gain * prey - death - 0.2 * u)]

    m = driven(rates, birth=1, loss=1, death=1, gain=1)
    prey = oed.Measurement("x[0]", times=oed.Every(2.5), noise=oed.Noise(absolute=0.1))
    return stepped(m, 10, (0, 1.5), duration=20, measurements=prey)


OWN = {"Spring": spring, "Gene": gene, "Fishing": fishing, "Nitrification": nitrification}


def search(name: str, **options: Any) -> tuple[float, int]:
    """The log10 of the determinant's root, whose differences are those of efficiencies, and the number of starts."""
    model, experiment, parameters = OWN[name]() if name in OWN else problem(name.strip("`"))
    found = oed.design_experiment(model, experiment, parameters, scaled=True, progress=False, **options)
    return found.value / len(parameters), found.starts


def rows(names: Sequence[str]) -> Iterator[list[Any]]:
    for name in names:
        with ThreadPoolExecutor(2) as pool:
            longest = pool.submit(fresh, search, name, seed=SEEDS, starts=MANY_STARTS)
            asked = [pool.submit(fresh, search, name, seed=seed) for seed in range(SEEDS)]
        runs = [own.result() for own in asked]
        values, starts = zip(*(run.result for run in runs))
        best = max(*values, longest.result().result[0])
        efficiencies = [100 * 10 ** (value - best) for value in values]
        good = f"{sum(own >= 99 for own in efficiencies)} of {SEEDS}"
        yield [
            name,
            good,
            f"{min(efficiencies):.1f}",
            statistics.median(starts),
            statistics.median(run.seconds for run in runs),
        ]


if __name__ == "__main__":
    table(
        "Problem | Seeds at 99 % or more | Least efficiency (%) | Starts | Time (s)",
        rows(["`chemostat`", "`reactor`", *OWN]),
    )
