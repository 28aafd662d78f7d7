"""Whatever was released keeps working: names and parameters may be added, but not removed, renamed or moved.

At a release, `python tests/test_released_api.py` adds what is new to the stored list.
"""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import pytest

RELEASED = Path(__file__).with_name("released_api.json")
PACKAGES = ["pyomoed", "pyomoed.bioprocess", "pyomoed.campaign", "pyomoed.data", "pyomoed.models"]
# What docs/api.md calls internal.
INTERNAL = (
    "Model.dae",
    "Model.resolve_",
    "Fit.solved",
    "Ds.",
    "PredictionVariance.",
    "Minimise.",
    "Maximise.",
    "InflectionReliability.verified",
)


def parameters(item):
    """Written as `required`, `optional=`, `*any` and `**any`, with `*` before those that are only keywords."""
    if not callable(item) or (inspect.isclass(item) and issubclass(item, Exception)):
        return []
    if getattr(item, "_is_protocol", False):  # it has no constructor
        return []
    found = []
    for p in inspect.signature(item).parameters.values():
        if p.kind is p.KEYWORD_ONLY and not any(word.startswith("*") for word in found):
            found.append("*")
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            found.append("*any" if p.kind is p.VAR_POSITIONAL else "**any")
        elif p.name != "self" and not p.name.startswith("_"):
            found.append(p.name + "=" * (p.default is not p.empty))
    return found


def members(kind):
    """Methods and properties that the package defines. Fields are covered by the constructor."""
    fields = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    own = [base for base in kind.__mro__ if base.__module__.startswith("pyomoed")]
    return sorted({name for base in own for name in vars(base) if not name.startswith("_")} - fields)


def current_api():
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            item = getattr(module, name)
            found[f"{package}.{name}"] = " ".join(parameters(item))
            for member in members(item) if inspect.isclass(item) else ():
                if not f"{name}.{member}".startswith(INTERNAL):
                    found[f"{package}.{name}.{member}"] = " ".join(parameters(getattr(item, member)))
    return found


def positional(words):
    end = next((i for i, word in enumerate(words) if word.startswith("*")), len(words))
    return [word.rstrip("=") for word in words[:end]]


def breaks(released, current):
    """Why a call that was valid may no longer be."""
    found = [f"{name} is gone" for name in released if name not in current]
    for name in sorted(released.keys() & current.keys()):
        old, new = released[name].split(), current[name].split()
        lost = [word for word in old if word != "*" and word not in new and f"{word}=" not in new]
        found += [f"{name} lost {word}" for word in lost]
        required = [word for word in new if word.isidentifier() and word not in old]
        found += [f"{name} now requires {word}" for word in required]
        if positional(new)[: len(positional(old))] != positional(old):
            found.append(f"{name} changed its positional parameters")
    return found


def test_the_released_api_is_still_there():
    released = json.loads(RELEASED.read_text())
    assert "pyomoed.design_experiment" in released
    assert breaks(released, current_api()) == []


@pytest.mark.parametrize(
    ("current", "allowed"),
    [
        ({"f": "a b= c= * seed= executor=", "g": ""}, True),
        ({"f": "a= b= seed="}, True),
        ({"g": "a b= * seed="}, False),
        ({"f": "a b= * random_state="}, False),
        ({"f": "a b= * **any"}, False),
        ({"f": "a b * seed="}, False),
        ({"f": "a * b= seed="}, False),
        ({"f": "a c= b= * seed="}, False),
        ({"f": "a b= * seed= executor"}, False),
    ],
)
def test_only_additions_pass(current, allowed):
    assert (breaks({"f": "a b= * seed="}, current) == []) is allowed


if __name__ == "__main__":
    api = current_api()
    if broken := breaks(json.loads(RELEASED.read_text()), api):
        raise SystemExit("\n".join(broken))
    RELEASED.write_text(json.dumps(api, indent=0, sort_keys=True) + "\n")
