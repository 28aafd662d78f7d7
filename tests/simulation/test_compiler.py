import os
import select
import subprocess
import sys
import time

import casadi as ca
import pytest

from pyomoed.simulation import compiler
from pyomoed.simulation.compiler import BackgroundCompiler, find_compiler

SCRIPT = """
import time
import numpy as np, pyomo.environ as pyo, pyomoed as oed
from blocks import ode
from pyomoed.simulation import batch_function, compiler
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation
from pyomoed.simulation.parameterised_model import ParameterisedModel

compiler._FIRST_LOOK = batch_function._CALL = 0
name = '*/ #error secret'
m = ode(lambda m, t: -m.component(name) * pyo.exp(m.x[t]) * m.x[t] ** 1.5, **{name: 0.5})
parameterised = ParameterisedModel(oed.Model(m), [m.component(name)])
layout = parameterised.layout(parameterised.bound(oed.Experiment(duration=9)))
collocation = Collocation(parameterised.system(layout), Accuracy(1e-9))
deadline = time.time() + float(WAIT)
while collocation.solve(parameterised.arguments) and time.time() < deadline:
    if "External" in collocation.element.forward.function.class_name():
        break
fresh = Collocation(collocation.system, Accuracy(1e-9)).solve(parameterised.arguments)
print("External" in collocation.element.forward.function.class_name(), fresh.coefficients.sum().hex())
"""


def start(cache, wait, **environment):
    variables = {
        **os.environ,
        "PYOMOED_CACHE": str(cache),
        "PYTHONPATH": os.pathsep.join([os.path.dirname(os.path.dirname(__file__)), *sys.path]),
        **environment,
    }
    script = SCRIPT.replace("WAIT", str(wait))
    return subprocess.Popen([sys.executable, "-c", script], env=variables, stdout=subprocess.PIPE, text=True)


def answer(process):
    return process.communicate()[0].split()


@pytest.mark.skipif(find_compiler() is None, reason="there is no C compiler")
def test_compiled_code_gives_the_same_bits_and_the_cache_is_safe(tmp_path):
    cache = tmp_path / "cache"
    used, bits = answer(start(cache, 0.2, CC="no-such-compiler"))
    assert used == "False"
    assert [answer(process) for process in [start(cache, 120), start(cache, 120)]] == [["True", bits]] * 2
    assert cache.stat().st_mode & 0o077 == 0 and {path.suffix for path in cache.iterdir()} == {".so"}
    assert not any(b"secret" in path.read_bytes() for path in cache.iterdir())
    for path in cache.iterdir():
        os.truncate(path, 5000)
    assert [answer(process) for process in [start(cache, 120), start(cache, 120)]] == [["True", bits]] * 2


def compiled(factor):
    """The compiled form of x -> factor * x, once it is ready."""
    x = ca.SX.sym("x")
    background, deadline = BackgroundCompiler(ca.Function("scaled", [x], [factor * x])), time.time() + 60
    while (found := background.after(1.0)) is None and time.time() < deadline:
        time.sleep(0.01)
    return found


def unreadable(path, own, other):
    path.write_bytes(own)
    path.chmod(0)


def folder(path, own, other):
    path.mkdir()
    (path / "inner").write_bytes(own)


DAMAGE = {
    "cut short": lambda path, own, other: path.write_bytes(own[:5000]),
    "empty": lambda path, own, other: path.write_bytes(b""),
    "zeros": lambda path, own, other: path.write_bytes(own[:4096] + bytes(len(own) - 4096)),
    "one bit": lambda path, own, other: path.write_bytes(own[:4400] + bytes([own[4400] ^ 1]) + own[4401:]),
    "another function": lambda path, own, other: path.write_bytes(other),
    "without a seal, as earlier versions wrote it": lambda path, own, other: path.write_bytes(own[:-32]),
    "unreadable": unreadable,
    "folder": folder,
    "pipe": lambda path, own, other: os.mkfifo(path),
    "broken link": lambda path, own, other: path.symlink_to("nothing"),
}


@pytest.fixture(scope="module")
def libraries(tmp_path_factory):
    """The libraries of x -> 3 x and x -> 5 x."""
    found = []
    for factor in (3, 5):
        cache = tmp_path_factory.mktemp("cache")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(compiler, "_folder", lambda cache=cache: cache)
            assert compiled(factor)(1) == factor
        found += cache.glob("*.so")
    return found


@pytest.mark.skipif(find_compiler() is None, reason="there is no C compiler")
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_library_is_compiled_again(damage, libraries, tmp_path, monkeypatch):
    own, other = (path.read_bytes() for path in libraries)
    DAMAGE[damage](path := tmp_path / libraries[0].name, own, other)
    monkeypatch.setattr(compiler, "_folder", lambda: tmp_path)
    assert compiled(3)(2) == 6
    assert path.read_bytes() == own and list(tmp_path.iterdir()) == [path]
    monkeypatch.setattr(compiler, "_Compilation", None)  # the repaired library serves without a compiler run
    assert compiled(3)(2) == 6


def test_the_compiler_ends_with_a_process_that_is_killed(tmp_path):
    """A stand-in for the compiler holds a pipe open for as long as it lives."""
    os.mkfifo(pipe := tmp_path / "alive")
    (slow := tmp_path / "slow-cc").write_text(f"#!/bin/sh\nexec sleep 100 > '{pipe}'\n")
    slow.chmod(0o700)
    with start(tmp_path / "cache", 100, CC=str(slow)) as process, open(pipe) as alive:
        process.kill()
        assert select.select([alive], [], [], 30)[0] and alive.read() == ""


def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    tmp_path.chmod(0o777)
    monkeypatch.setenv("PYOMOED_CACHE", str(tmp_path))
    assert compiler._folder.__wrapped__() != tmp_path
