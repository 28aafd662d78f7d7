"""Random documents, and random changes to documents and CSV text, which aim at making them costly to read."""

import contextlib
import copy
import dataclasses
import json

import oversized as build

from pyomoed.storage.codec import _CLASSES, _stored

MOST_GROWTH = 200_000  # bytes that one repetition adds, so that a file stays small beside the cap
NUMBERS = [
    0,
    1,
    -1,
    2,
    9,
    0.5,
    99_999,
    10**7,
    10**9,
    2**63,
    10**99,
    10**400,
    1e9,
    1e308,
    -1e308,
    1e-5,
    5e-324,
]
WORDS = [None, True, "", "x", "+", "**", "/", "name", "abs", "object", "str", "int8", "table", "shared"]
CHARACTERS = '\r\n,;\t" -=*0.e(µ'


def scalar(rng):
    return rng.choice(NUMBERS if rng.random() < 0.7 else WORDS)


def repeated(rng, part):
    """A list or text many times over. The copies are separate, so that a later change is to one of them."""
    times = min(rng.choice([0, 1, 2, 30, 20_000]), MOST_GROWTH // len(json.dumps(part)))
    return json.loads(json.dumps(part * times))


def index(rng, depth=2):
    if depth and rng.random() < 0.4:
        return {"levels": repeated(rng, [index(rng, depth - 1)])}
    if rng.random() < 0.8:
        return {"count": rng.choice(NUMBERS)}
    return build.vector(build.colliding(rng.randrange(10)))


def instance(rng, value):
    """An object of any stored class, with its needed fields and some of the others."""
    name = rng.choice(sorted(_CLASSES if rng.random() < 0.2 else small_classes()))
    fields = [f for f in _stored(_CLASSES[name]) if f.default is dataclasses.MISSING or rng.random() < 0.3]
    return build.stored(name, **{field.name: value() for field in fields})


def small_classes():
    return [name for name, kind in _CLASSES.items() if kind.__module__.startswith("pyomoed.experiment")]


def generated(rng, shared, depth=2):
    """A JSON value of any kind that the format has. It may add entries to `shared`."""

    def part():
        return generated(rng, shared, depth - 1) if depth and rng.random() < 0.6 else scalar(rng)

    def formula():
        shared.append(
            rng.choice([build.free(), build.free("x" * 9999), build.stored("Choice", options=[9], start=9)])
        )
        operator = rng.choice(["+", "*", "**", "/"])
        for _ in range(rng.choice([1, 3, 12, 17, 60, 1200])):
            last = build.ref(len(shared) - 1)
            right = last if rng.random() < 0.9 else rng.choice(NUMBERS)
            shared.append(build.stored("Formula", operator=operator, left=last, right=right))
        return build.ref(len(shared) - 1)

    wraps = [
        lambda x: [x],
        lambda x: build.as_tuple([x]),
        lambda x: build.as_dict([("k", x)]),
        lambda x: build.series({"count": 1}, [x]),
        lambda x: build.table({"count": 0}, attrs=[("k", x)]),
        lambda x: build.stored("Term", operation="abs", operands=[x]),
        lambda x: build.stored("Relation", left=x, sense="<=", right=1),
    ]
    kinds = [
        formula,
        lambda: build.ref(rng.randrange(len(shared) + 1)),
        lambda: [part() for _ in range(rng.randrange(4))],
        lambda: [[1] * rng.choice([2, 20_000])],
        lambda: build.as_dict((part(), part()) for _ in range(rng.randrange(3))),
        lambda: build.as_dict((key, 0) for key in build.colliding(rng.randrange(11))),
        lambda: build.array([rng.choice([0, scalar(rng)]) for _ in range(rng.randrange(4))]),
        lambda: build.series(index(rng), [part() for _ in range(rng.randrange(3))]),
        lambda: build.table(index(rng), rng.choice([None, index(rng)])),
        lambda: build.nested(rng.choice(wraps), rng.choice([2, 3, 30, 90, 200]), part()),
        lambda: build.dataset(duration=part(), initial=build.as_dict([("x", formula())])),
        lambda: instance(rng, part),
        lambda: instance(rng, part),
    ]
    return rng.choice(kinds)()


def places(node):
    """Each container with each of its keys."""
    stack = [node]
    while stack:
        holder = stack.pop()
        # The first items of a long list are enough, and leave the rarer places their chance.
        for key in holder if isinstance(holder, dict) else range(min(len(holder), 8)):
            yield holder, key
            if isinstance(holder[key], (dict, list)):
                stack.append(holder[key])


def stretch(rng, table):
    """Repeat the rows or the columns of a table, so that it stays whole."""
    times = MOST_GROWTH // len(json.dumps(table)) * 4
    if "data" in table and rng.random() < 0.5:
        index, table["data"] = table["columns"], json.loads(json.dumps(table["data"] * times))
    else:
        index = table["index"]
        for column in table.get("data", [table]):
            column["values"] *= times
    for level in index.get("levels", [index]):
        level["count" if "count" in level else "values"] *= times


def mutate(rng, document):
    everywhere = list(places([document["content"], document["shared"]]))[2:]
    if not everywhere:
        return
    holder, key = rng.choice(everywhere)
    old, chance = holder[key], rng.random()
    if isinstance(old, dict) and old.get("type") in ("table", "series") and rng.random() < 0.5:
        with contextlib.suppress(LookupError, TypeError):  # an earlier change has damaged it
            stretch(rng, old)
    elif chance < 0.1:
        del holder[key]
    elif chance < 0.2:
        other, place = rng.choice(everywhere)
        holder[key] = copy.deepcopy(other[place])
    elif chance < 0.4 or not isinstance(old, (dict, list, str, int, float)):
        holder[key] = generated(rng, document["shared"])
    elif isinstance(old, (list, str)):
        holder[key] = repeated(rng, old)
    elif isinstance(old, dict):
        holder[key] = generated(rng, document["shared"]) if "type" in old else index(rng)
    else:
        holder[key] = rng.choice(NUMBERS)


def document_text(rng, text=None):
    """A document's text with a few changes, or else a generated document."""
    if text:
        document, changes = json.loads(text), rng.choice([1, 1, 2, 4])
    else:
        document, changes = build.document(None), rng.choice([0, 0, 1])
        document["content"] = [generated(rng, document["shared"])]
    with build.deep_recursion():
        for _ in range(changes):
            mutate(rng, document)
        return json.dumps(document)


def csv_text(rng, text):
    for _ in range(rng.choice([1, 2])):
        at = rng.randrange(len(text))
        piece = rng.choice([text[at : at + 20], "".join(rng.choices(CHARACTERS, k=rng.choice([1, 1, 2, 3])))])
        text = text[:at] + piece * (rng.choice([900, MOST_GROWTH]) // len(piece)) + text[at:]
    return text
