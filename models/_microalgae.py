"""Growth and lipid storage of microalgae in a fed-batch, after Kim (2019), equation 5.1 and table 5.1."""

import math
from types import MappingProxyType

import pyomoed as oed
from pyomoed.models._tables import balance, define, dynamic_block

# The true value, the thesis's initial estimate, the unit and the meaning.
_TABLE = {
    "mu_m": (0.0218, 0.0281, "1/h", "maximum growth rate"),
    "q_0": (0.008, 0.0530, "-", "nitrogen quota at which growth stops"),
    "l_0": (0.001, 0.0861, "-", "lipid quota at which growth stops"),
    "K_S2": (0.0008, 0.0039, "g/l", "half saturation of carbon for growth"),
    "K_I": (10.001, 39.9562, "umol/(m**2*s)", "half saturation of light"),
    "rho_m": (0.071, 0.1070, "1/h", "maximum uptake rate of nitrogen"),
    "K_S1": (0.0003, 0.0022, "g/l", "half saturation of nitrogen"),
    "q_m": (0.5285, 0.2829, "-", "nitrogen quota at which uptake stops"),
    "pi_m": (0.214, 0.2186, "1/h", "maximum rate of lipid formation"),
    "K_pi": (54.13, 85.7946, "g/l", "half saturation of carbon for lipid formation"),
    "v_m": (0.0159, 0.0219, "1/h", "maximum rate of lipid use"),
    "K_v": (4.947, 13.3333, "g/l", "carbon that halves the use of lipid"),
    "Y_XS": (1.195, 0.1367, "-", "yield of biomass on carbon"),
    "Y_LS": (0.202, 1.5221, "-", "yield of lipid on carbon"),
}
# The thesis omits these, and the outflow, which is taken as 0.
_FEEDS = {"S_N_in": (10, "g/l", "nitrogen in its feed"), "S_C_in": (200, "g/l", "carbon in its feed")}
_STATES = {
    "X": (0.1, "g/l", "active biomass"),
    "S_N": (0, "g/l", "nitrogen source"),
    "S_C": (0, "g/l", "carbon source"),
    "Q": (0.5, "g/l", "stored nitrogen"),
    "L": (0.01, "g/l", "lipid"),
    "V": (2, "l", "volume"),
}
_INPUTS = {
    "u_N": (5, "ml/h", "nitrogen feed"),
    "u_C": (5, "ml/h", "carbon feed"),
    "I": (150, "umol/(m**2*s)", "light"),
}

MICROALGAE_PARAMETERS = tuple(_TABLE)
MICROALGAE_INITIAL_ESTIMATE = MappingProxyType({name: row[1] for name, row in _TABLE.items()})


def microalgae() -> oed.Model:
    """Six states under two feeds u_N and u_C (ml/h) and the light I. Time is in hours. The model is stiff.

    Returns
    -------
    Model
    """
    parameters = {name: (value, unit, meaning) for name, (value, _, unit, meaning) in _TABLE.items()}
    m = dynamic_block(300, parameters={**parameters, **_FEEDS}, states=_STATES, inputs=_INPUTS)
    define(
        m,
        q=lambda t: m.Q[t] / (m.X[t] + m.Q[t] + m.L[t]),
        l=lambda t: m.L[t] / (m.X[t] + m.Q[t] + m.L[t]),
        D_N=lambda t: m.u_N[t] / 1000 / m.V[t],
        D_C=lambda t: m.u_C[t] / 1000 / m.V[t],
        D=lambda t: m.D_N[t] + m.D_C[t],
        light=lambda t: m.I[t] / (m.K_I + m.I[t]),
        quotas=lambda t: (1 - m.q_0 / m.q[t]) * (1 - m.l_0 / m.l[t]),
        mu=lambda t: m.mu_m * m.quotas[t] * m.S_C[t] / (m.K_S2 + m.S_C[t]) * m.light[t],
        rho=lambda t: m.rho_m * m.S_N[t] / (m.K_S1 + m.S_N[t]) * (m.q_m - m.q[t]) / (m.q_m - m.q_0),
        pi=lambda t: m.pi_m * m.S_C[t] / (m.K_pi + m.S_C[t]) * (1 - m.q[t]) * (1 - m.l[t]),
        v=lambda t: m.v_m * m.K_v / (m.K_v + m.S_C[t]) * (1 - m.l_0 / m.l[t]),
    )
    balance(
        m,
        X=lambda t: (m.mu[t] - m.D[t]) * m.X[t],
        S_N=lambda t: -m.rho[t] * m.X[t] + m.D_N[t] * m.S_N_in - m.D[t] * m.S_N[t],
        S_C=lambda t: (
            -(m.mu[t] / m.Y_XS + m.pi[t] / m.Y_LS) * m.X[t] + m.D_C[t] * m.S_C_in - m.D[t] * m.S_C[t]
        ),
        Q=lambda t: m.rho[t] * m.X[t] - (m.mu[t] + m.D[t]) * m.Q[t],
        L=lambda t: m.pi[t] * m.X[t] - (m.v[t] + m.D[t]) * m.L[t],
        V=lambda t: m.D[t] * m.V[t],
    )
    return oed.Model(m, inputs=list(_INPUTS), time_unit="h", units=dict.fromkeys(["D_N", "D_C"], "1/h"))


def microalgae_experiment() -> oed.Experiment:
    """The thesis's batch: 300 hours, with samples and a free step of each input every 12 hours.

    The inputs start low and rise half way, since constant light cannot tell mu_m from K_I.

    Returns
    -------
    Experiment
        A typical run of `microalgae`.
    """

    def steps(upper: float, early: float, late: float, *, first_lower: float = 0) -> oed.Steps:
        starts = 12 * [early] + 12 * [late]
        return oed.Steps(
            [oed.Free(first_lower, upper, start=early), *(oed.Free(0, upper, start=s) for s in starts)]
        )

    variances = {"X": 0.03, "S_N": 0.001, "S_C": 0.001, "Q": 0.005, "L": 0.001}
    return oed.Experiment(
        duration=300,
        # Without any nitrogen at the start, S_N = 0 is an unstable solution that rounding errors leave.
        inputs={"u_N": steps(10, 1, 3, first_lower=0.1), "u_C": steps(10, 1, 3), "I": steps(300, 50, 250)},
        measurements=[
            oed.Measurement(name, times=range(12, 301, 12), noise=oed.Noise(absolute=math.sqrt(variance)))
            for name, variance in variances.items()
        ],
    )
