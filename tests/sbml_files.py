"""Writes small SBML files for the tests, from formulas as text."""

import libsbml


def _math(element, text):
    assert element.setMath(libsbml.parseL3Formula(str(text))) == 0, text


def document(
    *,
    level=(3, 2),
    compartments=None,
    species=None,
    parameters=None,
    reactions=None,
    rules=None,
    rates=None,
    algebraic=(),
    initial=None,
    events=None,
    functions=None,
    free=(),
):
    """A species is its concentration in the first compartment, or a dict of libsbml's attributes.

    A reaction is (reactants, products, law) and perhaps its local parameters. An event is (trigger, assignments) and
    perhaps a dict of flags. Whatever a rule or an event sets is not constant, and nor are those in `free`.
    """
    made = libsbml.SBMLDocument(*level)
    model, rules, rates, events = made.createModel(), rules or {}, rates or {}, events or {}
    varying = {*rules, *rates, *free, *(name for event in events.values() for name in event[1])}
    compartments = compartments or ({"cell": 1} if species else {})

    def create(kind, owner=model, **attributes):
        element = getattr(owner, f"create{kind}")()
        for key, value in attributes.items():
            getattr(element, f"set{key[0].upper()}{key[1:]}")(value)
        return element

    for name, text in (functions or {}).items():
        _math(create("FunctionDefinition", id=name), text)
    for name, size in compartments.items():
        create("Compartment", id=name, size=size, constant=name not in varying)
    for name, own in (species or {}).items():
        flags = dict.fromkeys(["constant", "boundaryCondition", "hasOnlySubstanceUnits"], False)
        own = own if isinstance(own, dict) else {"initialConcentration": own}
        create("Species", **{"id": name, "compartment": next(iter(compartments))} | flags | own)
    for name, value in (parameters or {}).items():
        create(
            "Parameter", id=name, constant=name not in varying, **({} if value is None else {"value": value})
        )
    for name, text in (initial or {}).items():
        _math(create("InitialAssignment", symbol=name), text)
    for kind, table in (("AssignmentRule", rules), ("RateRule", rates)):
        for name, text in table.items():
            _math(create(kind, variable=name), text)
    for text in algebraic:
        _math(create("AlgebraicRule"), text)
    for name, (reactants, products, text, *local) in (reactions or {}).items():
        reaction = create("Reaction", id=name, reversible=False, fast=False)
        for kind, table in (("Reactant", reactants), ("Product", products)):
            for own, count in table.items():
                create(kind, reaction, species=own, stoichiometry=count, constant=True)
        _math(law := reaction.createKineticLaw(), text)
        for own, value in dict(*local).items():
            create("LocalParameter" if level[0] == 3 else "Parameter", law, id=own, value=value)
    for name, (trigger, assignments, *flags) in events.items():
        flags = {"initialValue": True, "persistent": True, "atTrigger": True} | dict(*flags)
        event = create("Event", id=name, useValuesFromTriggerTime=flags.pop("atTrigger"))
        _math(create("Trigger", event, **flags), trigger)
        for own, text in assignments.items():
            _math(create("EventAssignment", event, variable=own), text)
    return made


def write(path, made=None, **parts):
    path.write_text(libsbml.writeSBMLToString(made or document(**parts)), encoding="utf-8")
    return path
