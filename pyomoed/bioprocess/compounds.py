"""Chemical formulas and their degree of reduction, after Sin and Gernaey, section 5.2.1.2.

A compound with n_e atoms of element e gives up sum_e n_e l_e - charge electrons when it is oxidised, where l_e is the
element's entry in `REDOX_LEVELS`. Its degree of reduction is that number divided by its atoms of carbon.
"""

from __future__ import annotations

import re
from collections import defaultdict

from pyomoed.bioprocess.conservation import ROUNDING
from pyomoed.errors import ModelError, listing, quoted

# The electrons that an atom gives up on its way to H2O, CO2, NH3, H2SO4, H3PO4 or its common ion.
REDOX_LEVELS = {"C": 4, "H": 1, "O": -2, "N": -3, "S": 6, "P": 5}
REDOX_LEVELS |= {"Na": 1, "K": 1, "Mg": 2, "Ca": 2, "Fe": 3, "Cl": -1}
MAX_LENGTH = 200

_COUNT = r"(?:(?P<count>(?:0|[1-9][0-9]*)(?:\.[0-9]+)?)(?:/(?P<divisor>[1-9][0-9]*))?)?"
_PART = re.compile(rf"\(|(?P<atom>[A-Z][a-z]?|\)){_COUNT}")
_CHARGE = re.compile(r"[\^ ]([1-9]?)([+-])$|([+-])([1-9]?)$")
# In SO42- and Fe3+ the last digit may count atoms or charges. NO3- and NH4+ have only one sensible reading.
_UNCLEAR_CHARGE = re.compile(r"(?:^[A-Z][a-z]?|[0-9)])[0-9][+-]$")
_TYPESET = str.maketrans("₀₁₂₃₄₅₆₇₈₉⁺⁻\u2212", "0123456789+--") | str.maketrans({"²": "^2", "³": "^3"})


def contents(formula: str) -> dict[str, float]:
    """The atoms in a formula, its "charge", and as "redox" the electrons that it gives up when oxidised."""
    if not isinstance(formula, str) or not 0 < len(formula.strip()) <= MAX_LENGTH:
        shown = quoted(formula) if isinstance(formula, str) else repr(formula)
        raise ModelError(f"A chemical formula is text of 1 to {MAX_LENGTH} characters, not {shown}.")
    text, charge = formula.strip().translate(_TYPESET), 0.0
    if _UNCLEAR_CHARGE.search(text):
        raise ModelError(f"In {formula!r} the last digit may be a count or a charge. Write it as in SO4^2-.")
    if ion := _CHARGE.search(text):
        text, charge = text[: ion.start()], float((ion[2] or ion[3]) + (ion[1] or ion[4] or "1"))
    atoms = _atoms(text, formula)
    redox = sum(REDOX_LEVELS[element] * count for element, count in atoms.items()) - charge
    return atoms | {"charge": charge, "redox": redox if abs(redox) > ROUNDING else 0.0}


def _atoms(text: str, formula: str) -> dict[str, float]:
    groups: list[dict[str, float]] = [defaultdict(float)]
    position = 0
    while (part := _PART.match(text, position)) and (part["atom"] != ")" or len(groups) > 1):
        position = part.end()
        if part["atom"] is None:
            groups.append(defaultdict(float))
            continue
        if part["atom"] != ")" and part["atom"] not in REDOX_LEVELS:
            known = listing(REDOX_LEVELS, len(REDOX_LEVELS))
            raise ModelError(f"{formula!r} holds {part['atom']}. The known elements are {known}.")
        for element, count in (groups.pop() if part["atom"] == ")" else {part["atom"]: 1.0}).items():
            groups[-1][element] += count * float(part["count"] or 1) / float(part["divisor"] or 1)
    if position < len(text) or len(groups) > 1 or not groups[0]:
        raise ModelError(
            f"{formula!r} is no chemical formula. Write it as in CH1.8O0.5N0.2, CH8/3O, (NH4)2SO4 or HPO4^2-."
        )
    return dict(groups[0])


def degree_of_reduction(formula: str, *, per_carbon: bool = True) -> float:
    """The moles of electrons that a compound gives up when oxidised, with ammonia as the neutral nitrogen.

    Parameters
    ----------
    formula : str
        A chemical formula, such as "CH1.8O0.5N0.2", "(NH4)2SO4" or "HPO4^2-".
    per_carbon : bool
        Whether the result is per mole of carbon. If False, or for a compound without carbon, it is per mole of the
        compound.

    Returns
    -------
    float
        The moles of electrons. One mole of electrons is 8 g of COD.

    Raises
    ------
    ModelError
        The formula cannot be read.
    """
    held = contents(formula)
    return held["redox"] / (held.get("C") or 1.0) if per_carbon else held["redox"]
