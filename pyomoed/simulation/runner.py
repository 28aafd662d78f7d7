"""Calling a CasADi function over many rows of NumPy data, without copying."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

_LARGEST_BATCH = 64


class Call:
    """One function with its own work space. Dense arguments only; not for use by two threads."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._buffer, self._evaluate = function.buffer()

    def bind(self, arguments: list[np.ndarray], results: list[np.ndarray]) -> None:
        """Every later `run` reads and writes these arrays."""
        self._arguments, self._results = arguments, results
        for i, array in enumerate(arguments):
            if array.size:
                self._buffer.set_arg(i, memoryview(array))
        for i, array in enumerate(results):
            if array.size:
                self._buffer.set_res(i, memoryview(array))

    def run(self) -> None:
        """A failure inside the function, such as a singular matrix, leaves NaN in the results."""
        try:
            self._evaluate()
            failed = self._buffer.ret()
        except RuntimeError as error:
            raise_interrupt(error)
            failed = True
        if failed:
            for array in self._results:
                array.fill(np.nan)


def raise_interrupt(error: BaseException) -> None:
    """CasADi turns a Ctrl-C into an error of its own."""
    if "KeyboardInterrupt" in str(error) or isinstance(error.__cause__, KeyboardInterrupt):
        raise KeyboardInterrupt from None


class Runner:
    """Evaluates `function` on each row of its arguments.

    The first `carried` arguments are instead given once, and each row takes them from the results of the last.
    """

    def __init__(self, function: ca.Function, carried: int = 0) -> None:
        self.function, self._carried = function, carried
        self._sizes = [function.nnz_out(i) for i in range(function.n_out())]
        self._calls: dict[int, Call] = {1: Call(function)}

    def call(self, rows: int) -> Call:
        if rows not in self._calls:
            batched = self.function.map(rows)
            if self._carried:
                batched = self.function.mapaccum(f"rows{rows}", rows, self._carried, {"base": -1})
            self._calls[rows] = Call(batched)
        return self._calls[rows]

    def __call__(
        self, rows: int, *arguments: np.ndarray, stop: Callable[[list], Any] | None = None
    ) -> list[np.ndarray]:
        """Results with one row each. Once `stop` is true of a batch, the later rows are NaN."""
        carried = [np.ascontiguousarray(array, dtype=float) for array in arguments[: self._carried]]
        given = [np.ascontiguousarray(array, dtype=float) for array in arguments[self._carried :]]
        results = [np.empty((rows, size)) for size in self._sizes]
        done = 0
        while done < rows:
            end = done + min(_LARGEST_BATCH, 1 << (rows - done).bit_length() - 1)
            batch = [array[done:end] for array in results]
            call = self.call(end - done)
            call.bind([*carried, *(array[done:end] for array in given)], batch)
            call.run()
            carried = [array[-1] for array in batch[: self._carried]]
            done = end
            if stop and stop(batch):
                for array in results:
                    array[done:] = np.nan
                break
        return results
