"""Loads changed and generated documents under a cap on memory and time. It needs Linux.

    python tests/storage/fuzz.py --first 0 --count 20000

Each seed gives one document. `load` must return or raise a short `DataError`. What it returns is then printed, hashed
and compared, which may fail for a damaged result but must keep within the caps. Each case prints a line of JSON, and
the exit status is 1 if any was a fault.
"""

import argparse
import contextlib
import copy
import dataclasses
import json
import random
import resource
import signal
import sys
import tempfile
import time
import warnings
from pathlib import Path

import oversized as build

import pyomoed as oed
from pyomoed.storage.codec import _CLASSES, _stored

SPARE_BYTES = 400_000_000  # beyond what the imports take
LONGEST_MESSAGE = 1000
MOST_GROWTH = 200_000  # bytes that one repetition adds, so that a file stays small beside the cap
STORED = [path.read_text() for path in sorted(Path(__file__).parents[1].glob("campaign/format_*/**/*.json"))]
NUMBERS = [0, 1, -1, 2, 9, 0.5, 99_999, 10**7, 10**9, 2**63, 10**99, 10**400, 1e9, 1e308, -1e308, 5e-324]
WORDS = [
    None,
    True,
    "",
    "x",
    "+",
    "**",
    "/",
    "name",
    "abs",
    "object",
    "str",
    "int8",
    "float32",
    "table",
    "shared",
]


class OutOfTime(BaseException):
    """No handler for `Exception` can swallow it."""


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


def mutate(rng, document):
    everywhere = list(places([document["content"], document["shared"]]))[2:]
    if not everywhere:
        return
    holder, key = rng.choice(everywhere)
    old, chance = holder[key], rng.random()
    if chance < 0.1:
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


def text_of(seed):
    rng = random.Random(seed)
    if rng.random() < 0.5:
        document, changes = json.loads(rng.choice(STORED)), rng.choice([1, 1, 2, 4])
    else:
        document, changes = build.document(None), rng.choice([0, 0, 1])
        document["content"] = [generated(rng, document["shared"])]
    # The fuzzer's own copies and texts of deep documents need more frames than load is given.
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(10 * usual)
    for _ in range(changes):
        mutate(rng, document)
    text = json.dumps(document)
    sys.setrecursionlimit(usual)
    return text


def outcome(path):
    try:
        result = oed.load(path)
    except oed.DataError as error:
        return ("refused" if len(str(error)) < LONGEST_MESSAGE else "fault"), str(error)[:LONGEST_MESSAGE]
    for use in (repr, hash, lambda first: first == oed.load(path)):
        try:
            use(result[0] if isinstance(result, list) and len(result) == 1 else result)
        except MemoryError:
            raise
        except Exception:
            continue
    return "loaded", ""


def attempt(case, text, path, seconds):
    path.write_text(text)
    begin = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        result, message = outcome(path)
    except (Exception, OutOfTime) as error:
        result, message = "fault", f"{error!r:.200}"
    signal.setitimer(signal.ITIMER_PROF, 0)
    spent = round(time.process_time() - begin, 3)
    print(
        json.dumps(
            {"case": case, "result": result, "bytes": len(text), "seconds": spent, "message": message}
        ),
        flush=True,
    )
    return result


def interrupt(*_):
    raise OutOfTime


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="how many seeds")
    parser.add_argument("--seconds", type=float, default=10, help="of processor time for one case")
    parser.add_argument("--known", action="store_true", help="also load the cases of oversized.py")
    options = parser.parse_args()
    known = build.cases() if options.known else {}
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, interrupt)
    cap = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + SPARE_BYTES
    with contextlib.suppress(ValueError):  # a lower cap is in force already
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    with tempfile.TemporaryDirectory() as folder:
        path, seeds = Path(folder, "case.json"), range(options.first, options.first + options.count)
        results = [attempt(name, json.dumps(case[0]), path, options.seconds) for name, case in known.items()]
        results += [attempt(seed, text_of(seed), path, options.seconds) for seed in seeds]
    return int("fault" in results)


if __name__ == "__main__":
    sys.exit(main())
