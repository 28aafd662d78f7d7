"""STAT5 dimerisation after Boehm and others (2014), with their measurements from the PEtab benchmark collection."""

import pandas as pd
import pyomo.environ as pyo
from blocks import block

import pyomoed as oed

LEAST_CHI_SQUARE = 47.98
_MONOMERS, _DIMERS = ("A", "B"), ("AA", "AB", "BB")
_TOTAL, _CYTOPLASM, _NUCLEUS, _EPO = 207.6, 1.4, 0.45, 1.25e-7


def _model(published):
    start = dict(zip(_MONOMERS, [_TOTAL * published["ratio"], _TOTAL * (1 - published["ratio"])]))
    start |= {place + dimer: 0 for place in ("c", "n") for dimer in _DIMERS}
    m = block((0, 240), start, **published.filter(regex="^(k_|Epo)"))
    species, share = m.component, published["specC17"]

    @m.Constraint(list(start), m.t)
    def balance(m, name, t):
        rates = dict.fromkeys(start, 0)
        for dimer in _DIMERS:
            kind = "hetero" if dimer == "AB" else "homo"
            activity = m.k_phos * _EPO * pyo.exp(-m.Epo_degradation_BaF3 * t)
            formed = activity * species(dimer[0])[t] * species(dimer[1])[t]
            imported = _CYTOPLASM * species(f"k_imp_{kind}") * species(f"c{dimer}")[t]
            exported = _NUCLEUS * species(f"k_exp_{kind}") * species(f"n{dimer}")[t]
            rates[f"c{dimer}"] += formed - imported / _CYTOPLASM
            rates[f"n{dimer}"] += (imported - exported) / _NUCLEUS
            for monomer in dimer:
                rates[monomer] += exported / _CYTOPLASM - formed
        return species(f"d{name}")[t] == rates[name]

    m.active_A = pyo.Expression(m.t, rule=lambda m, t: m.cAB[t] + 2 * share * m.cAA[t])
    m.active_B = pyo.Expression(m.t, rule=lambda m, t: m.cAB[t] + 2 * (1 - share) * m.cBB[t])
    m.all_A = pyo.Expression(m.t, rule=lambda m, t: m.active_A[t] + share * m.A[t])
    m.all_B = pyo.Expression(m.t, rule=lambda m, t: m.active_B[t] + (1 - share) * m.B[t])
    m.pSTAT5A_rel = pyo.Expression(m.t, rule=lambda m, t: 100 * m.active_A[t] / m.all_A[t])
    m.pSTAT5B_rel = pyo.Expression(m.t, rule=lambda m, t: 100 * m.active_B[t] / m.all_B[t])
    m.rSTAT5A_rel = pyo.Expression(m.t, rule=lambda m, t: 100 * m.all_A[t] / (m.all_A[t] + m.all_B[t]))
    return oed.Model(m)


def fit(reference_data, guess=None, **options):
    """The six rates on a log scale, from the published optimum or with all of them at `guess`."""
    name = "Boehm_JProteomeRes2014"
    parameters, measured = (
        pd.read_csv(reference_data / "petab_benchmarks" / name / f"{kind}_{name}.tsv", sep="\t")
        for kind in ("parameters", "measurementData")
    )
    published = parameters.set_index("parameterId")["nominalValue"]
    table = measured[["time", "observableId", "measurement"]].set_axis(["time", "output", "value"], axis=1)
    table["sd"] = published["sd_" + table["output"]].to_numpy()
    rates = list(published.filter(regex="^(k_|Epo)").index)
    options |= {"bounds": dict.fromkeys(rates, (1e-5, 1e5)), "log": True, "progress": False}
    values = dict.fromkeys(rates, guess) if guess else None
    return oed.estimate(_model(published), oed.Dataset(table), rates, values=values, **options)
