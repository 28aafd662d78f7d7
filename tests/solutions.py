"""One check for all three ways of solving a model: against a closed form, and against that form's differences."""

import numpy as np
import pyomo.environ as pyo
from blocks import block

import pyomoed as oed
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation
from pyomoed.simulation.collocation.sampled_outputs import SampledOutputs
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.simulation.transcription.meshes import MeshOptions
from pyomoed.simulation.transcription.transcription import Transcription


def system_of(rates, states, inputs=(), outputs=None, **parameters):
    """The model with `d name / dt = rates[name](m, t)`, and the named Expressions `outputs`."""
    m = block(states=states, **parameters)
    for name in inputs:
        m.add_component(name, pyo.Var(m.t, initialize=0))
    for name, rule in (outputs or {}).items():
        m.add_component(name, pyo.Expression(m.t, rule=rule))

    def equation(name):
        return lambda m, t: m.component(f"d{name}")[t] == rates[name](m, t)

    for name in rates:
        m.add_component(f"rate_{name}", pyo.Constraint(m.t, rule=equation(name)))
    return oed.Model(m, inputs=inputs)


def expected_jets(exact, times, values, step=1e-6):
    """Rows of (value, slopes) of `exact(t, **values)`, by forward differences of second order."""

    def at(name=None, shift=0.0):
        return np.array([exact(t, **{n: v + shift * (n == name) for n, v in values.items()}) for t in times])

    steps = {name: step * (abs(value) or 1) for name, value in values.items()}
    return np.column_stack(
        [at(), *((4 * at(n, h) - at(n, 2 * h) - 3 * at()) / (2 * h) for n, h in steps.items())]
    )


def by_integrator(parameterised, experiment, output, times):
    integration = parameterised.integrate(parameterised.bound(experiment))
    return integration.outputs([output], integration.points(np.array(times, dtype=float)))[:, :, 0]


def collocation_of(parameterised, experiment, tolerance):
    system = parameterised.system(parameterised.layout(parameterised.bound(experiment)))
    return Collocation(system, Accuracy(tolerance, 4))


def by_nlp(trajectory, arguments, output):
    """Solve the Pyomo equations at `arguments`, starting from a trajectory at others."""
    m = pyo.ConcreteModel()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    units = np.where(arguments == 0, 1, np.abs(arguments))
    built = Transcription(m, trajectory, arguments.tolist(), units, MeshOptions(10, True, 4, "radau"))
    m.objective = pyo.Objective(expr=0)
    options = {"tol": 1e-10, "bound_push": 1e-9, "mu_init": 1e-9}
    pyo.assert_optimal_termination(pyo.SolverFactory("pyomoed.ipopt").solve(m, options=options))
    jets = [built.outputs([output], built.point(slot))[:, 0] for slot in built.layout.samples[0]]
    return np.vectorize(pyo.value, otypes=[float])(np.array(jets)) / np.append(1, units)


def check(
    model, output, times, exact, values, *, nlp=0.01, gradient=True, relative=False, rough=1.0, **experiment
):
    """The output and its sensitivities to `values` must be those of `exact(t, **values)`, by every method.

    The NLP starts from parameters that are off by the share `nlp`. With `relative`, each value counts against itself.
    """
    experiment = oed.Experiment(measurements=oed.Measurement(output, times=times), **experiment)
    parameterised = ParameterisedModel(model, list(values), values)
    arguments, expected = parameterised.arguments, expected_jets(exact, times, values)
    units = np.array([1, *(abs(value) or 1 for value in values.values())])

    def close(found, tolerance):
        sizes = (
            np.abs(expected * units).max(axis=1, keepdims=True)
            if relative
            else np.abs(expected * units).max()
        )
        np.testing.assert_allclose(
            found * units / sizes, expected * units / sizes, atol=tolerance * rough, rtol=0
        )

    close(by_integrator(parameterised, experiment, output, times), 2e-6)
    collocation = collocation_of(parameterised, experiment, 1e-6)
    close(SampledOutputs(collocation.solve(arguments)).jets[0][:, :, 0], 2e-5)
    if nlp is not None:
        start = collocation_of(parameterised, experiment, 1e-5).solve(arguments * (1 + nlp))
        close(by_nlp(start, arguments, output), 2e-4)
    if nlp is not None and gradient:
        check_gradient(collocation, arguments, units[1:])


def check_gradient(collocation, arguments, units):
    """The adjoint gradient of values and sensitivities must be that of differences, with the events in one order."""
    sampled = SampledOutputs(collocation.solve(arguments))
    held, phases, jets = sampled.trajectory.timeline, sampled.interpolation.phases, sampled.jets[0]
    seeds = np.random.default_rng(0).uniform(0.5, 1, jets.shape) * np.append(1, units)[:, None]

    def seeded(step):
        return (seeds * SampledOutputs(collocation.solve(arguments + step, held), phases).jets[0]).sum()

    gradient = sampled.pull_back([seeds]) * units
    differences = [
        (4 * seeded(step) - seeded(2 * step) - 3 * seeded(0 * step)) / 2e-5 for step in 1e-5 * np.diag(units)
    ]
    np.testing.assert_allclose(
        gradient, differences, atol=1e-4 * max(np.abs(gradient).max(), np.abs(jets).max())
    )
