"""Running tasks on one shared problem: here, in local processes, or on a Dask cluster."""

from __future__ import annotations

import contextlib
import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any

import casadi as ca
import cloudpickle

from pyomoed.errors import ExperimentError, SolverError, whole

# CasADi cannot build functions in two threads at once, and compiled functions own their work space.
_ONE_AT_A_TIME = threading.RLock()
_RECEIVED: OrderedDict[str, Any] = OrderedDict()


def pack(problem: Any) -> bytes:
    with ca.global_pickle_context():
        return cloudpickle.dumps(problem)


def unpack(payload: bytes) -> Any:
    with ca.global_unpickle_context():
        return pickle.loads(payload)


class _Missing:
    """A worker's answer when it has not yet been sent the problem."""


def _run(key: str, payload: bytes | None, task: Callable, item: Any) -> Any:
    with _ONE_AT_A_TIME:
        if key not in _RECEIVED:
            if payload is None:
                return _Missing()
            _RECEIVED[key] = unpack(payload)
            while len(_RECEIVED) > 4:
                _RECEIVED.popitem(last=False)
        return task(_RECEIVED[key], item)


class Workers:
    """Maps `task(problem, item)` over items, in order. A worker unpacks the problem once, and keeps it."""

    def __init__(self, problem: Any, executor: Any) -> None:
        self._problem, self._executor = problem, executor
        self._key, self._payload = uuid.uuid4().hex, b""
        self._remote: Any = None

    def map(self, task: Callable[[Any, Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        if self._executor is None:
            yield from (task(self._problem, item) for item in items)
            return
        first = not self._payload
        if first:
            with _ONE_AT_A_TIME:
                self._payload = pack(self._problem)
            if _is_dask(self._executor):
                # The result of a task, unlike scattered data, is made again if its worker dies.
                self._remote = self._executor.submit(bytes, self._payload, key=f"problem-{self._key}")
        pending = [(item, self._submit(task, item, first and i == 0)) for i, item in enumerate(items)]
        try:
            while pending:
                result = pending[0][1].result()
                if not isinstance(result, _Missing):
                    pending.pop(0)
                    yield result
                    continue
                for i, (item, future) in enumerate(pending):
                    if future.done() and future.exception() is None and isinstance(future.result(), _Missing):
                        pending[i] = (item, self._submit(task, item, True))
        except BrokenExecutor as error:
            raise SolverError(
                "A worker process died. A script that starts processes must do its work under "
                "`if __name__ == '__main__':`."
            ) from error
        finally:
            for _, future in pending:
                future.cancel()

    def _submit(self, task: Callable, item: Any, with_problem: bool) -> Any:
        if self._remote is not None:
            return self._executor.submit(_run, self._key, self._remote, task, item, pure=False)
        return self._executor.submit(_run, self._key, self._payload if with_problem else None, task, item)


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "scatter")


@contextlib.contextmanager
def workers(problem: Any, executor: Any) -> Iterator[Workers]:
    """`executor` is None, a number of local processes, a `concurrent.futures` executor or a Dask client."""
    if executor is None or hasattr(executor, "submit"):
        yield Workers(problem, executor)
    elif not isinstance(executor, int):
        raise ExperimentError(
            f"executor must be a number of processes, an Executor or a Dask client, not {executor!r}."
        )
    elif whole(executor, "The number of processes") == 1:
        yield Workers(problem, None)
    else:
        pool = ProcessPoolExecutor(executor, initializer=_ignore_interrupts)
        try:
            yield Workers(problem, pool)
        finally:
            pool.shutdown(cancel_futures=True)


def _ignore_interrupts() -> None:
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)
