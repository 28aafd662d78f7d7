"""Small documents that stand for something huge, and the pieces that they are built from."""

import contextlib
import json
import sys
from itertools import product


@contextlib.contextmanager
def deep_recursion():
    """Copying and writing a deep document needs more frames than `load` is given."""
    sys.setrecursionlimit(10 * (usual := sys.getrecursionlimit()))
    try:
        yield
    finally:
        sys.setrecursionlimit(usual)


def document(content, shared=()):
    return {"package": "pyomoed", "format": 2, "content": content, "shared": list(shared)}


def stored(kind, /, **fields):
    return {"type": kind, "fields": fields}


def ref(index):
    return {"type": "shared", "index": index}


def as_tuple(items):
    return {"type": "tuple", "items": list(items)}


def as_dict(pairs):
    return {"type": "dict", "items": [list(pair) for pair in pairs]}


def vector(values, dtype="object"):
    return {"name": None, "dtype": dtype, "values": list(values)}


def series(index, values=()):
    return {"type": "series", "index": index, **vector(values)}


def table(index, columns=None, data=(), attrs=()):
    columns = columns or {"count": len(data)}
    return {"type": "table", "index": index, "columns": columns, "data": list(data), "attrs": as_dict(attrs)}


def array(shape, values=()):
    return {"type": "array", "shape": shape, "dtype": "float64", "values": list(values)}


def free(name=None):
    return stored("Free", lower=1.0, upper=2.0, start=1.0, name=name)


def doubling(levels, leaf=None, operator="+"):
    """Shared entries, each of which uses the one before it twice."""
    formulas = (stored("Formula", operator=operator, left=ref(k), right=ref(k)) for k in range(levels))
    return [leaf or free(), *formulas]


def dataset(**fields):
    """A Dataset evaluates the formulas of its experiment as it is built."""
    rows = table({"count": 1}, data=[vector([1.0], "float64")])
    return stored("Dataset", table=rows, experiment=stored("Experiment", **fields))


def nested(wrap, depth, core=1.0):
    for _ in range(depth):
        core = wrap(core)
    return core


def colliding(length):
    """Tuples that all have one hash, since hash(-1) == hash(-2)."""
    return [as_tuple(key) for key in product((-1, -2), repeat=length)]


def cases():
    """By name, each document's text and what `load` must say about it. With None, it must load."""
    huge, rows, written = {"count": 10**9}, "more rows than it has values", "written out"
    power = stored("Formula", operator="**", left=9, right=9**9)
    nine = stored("Choice", options=[9], start=9)
    long_name = as_dict([("u" * 400_000, stored("Steps", values=[ref(k) for k in range(3000)]))])
    chain = [free(), *(stored("Formula", operator="+", left=ref(k), right=1.0) for k in range(5000))]
    options = stored("Choice", options=list(range(50_000)))
    found = {
        "range of a series": (series(huge), (), rows),
        "range in levels": (series({"levels": [huge]}), (), rows),
        "levels in levels": (series({"levels": [{"levels": [huge]}]}), (), "damaged"),
        "rows without columns": (table(huge), (), rows),
        "columns without rows": (table({"count": 0}, {"levels": [huge]}), (), rows),
        "many ranges": ([table({"levels": [{"count": 90_000}]})] * 2000, (), rows),
        "negative range": ([table({"count": -(10**9)}), table(huge)], (), "in place of a count"),
        "many levels": (table({"levels": [{"count": 0}] * 10_000}), (), "more than 32 levels"),
        "empty array": (stored("Measurement", output=array([10**9, 0])), (), rows),
        "many dimensions": (array([10**99] * 10_000), (), "more than 64 dimensions"),
        "doubling": (ref(60), doubling(60), "more than 1,000,000 terms"),
        "doubling of a long name": (ref(19), doubling(19, free("x" * 100_000)), None),
        "many uses of a formula": ([stored("Every", interval=ref(19))] * 1000, doubling(19), None),
        "many evaluations": ([dataset(duration=ref(5000))] * 300, chain, None),
        "many uses of a long Choice": ([ref(1)] * 10_000, doubling(1, options), None),
        "many uses of a grid": ([ref(0)] * 10_000, [stored("Choice", options=list(range(10_000)))], written),
        "work among the shared": (None, [*doubling(9), dataset(duration=ref(9))], "among its shared"),
        "formula in a message": (stored("Limit", output=ref(12)), doubling(12), "Expected a name"),
        "formula in attrs": (table({"count": 0}, attrs=[("a", ref(9))]), doubling(9), "attrs of a table"),
        "power of whole numbers": (
            dataset(duration=power, initial=as_dict([("x", ref(0))])),
            [free()],
            "Overflow",
        ),
        "power of a choice": (dataset(duration=ref(3)), doubling(3, nine, "**"), "Overflow"),
        "sum of texts": (ref(1), doubling(1, stored("Choice", options=["x"])), "not arithmetic"),
        "division by zero": (
            dataset(initial=as_dict([("x", stored("Formula", operator="/", left=ref(0), right=0))])),
            [free()],
            "ZeroDivision",
        ),
        "deep lists": (nested(lambda x: [x], 2000), (), "nested too deeply"),
        "tables in tables": (nested(lambda x: series({"count": 1}, [x]), 60), (), "inside each other"),
        "colliding tuples": (as_dict((key, 0) for key in colliding(12)), (), "same hash"),
        "colliding numbers": (as_dict((k * (2**61 - 1), 0) for k in range(20_000)), (), "same hash"),
        "colliding labels": (table({"levels": [vector(colliding(12))]}), (), "same hash"),
        "equal keys": (as_dict([(1, "a"), (1.0, "b")]), (), "key twice"),
        "many samples": (ref(0), [stored("Samples", count=10**12)], "At most 10,000"),
        "one row of correlations": (
            stored("Measurement", output="x", correlation=[[1] * 20_000]),
            (),
            "square",
        ),
        "many periods": (
            ref(0),
            [
                stored(
                    "Samples", count=1, among=list(range(50_000)), avoid=[[k, k + 1] for k in range(50_000)]
                )
            ],
            None,
        ),
        "fine interval": (stored("Every", interval=1e-300), (), None),
        "fine step": (ref(0), [stored("Free", lower=0, upper=1e300, step=1e-300)], None),
        "bounds of a formula": (stored("Every", interval=ref(16)), doubling(16), None),
        "long name of many steps": (dataset(inputs=long_name), [free()] * 3000, None),
    }
    with deep_recursion():
        texts = {name: (json.dumps(document(*parts)), cause) for name, (*parts, cause) in found.items()}
    return texts | {"long number": ("9" * 500_000, "more than 4,300 digits")}
