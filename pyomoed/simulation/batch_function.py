"""Calling a CasADi function over many rows of NumPy data."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from itertools import accumulate

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pyomoed.simulation.compiler import BackgroundCompiler

_LARGEST_BATCH = 64
_CALL_OVERHEAD = 1e-4  # seconds that a call takes however fast the function is


def _parts(sizes: list[int]) -> list[slice]:
    return [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes))]


class BufferedFunction:
    """A CasADi function that reads and writes its own NumPy arrays, which saves converting them at each call.

    `arguments` and `results` are flat arrays of the nonzeros. They lie one after another in `given` and in `found`.
    `complaint` is the message of the last failure. An instance is not for use by two threads.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function, self.complaint = function, ""
        self._buffer, self._evaluate = function.buffer()
        self._has_failed = self._buffer.ret
        given = [function.nnz_in(i) for i in range(function.n_in())]
        found = [function.nnz_out(i) for i in range(function.n_out())]
        self.given, self.found, self._parts = np.zeros(sum(given)), np.zeros(sum(found)), _parts(found)
        self.arguments = [self.given[part] for part in _parts(given)]
        self.results = [self.found[part] for part in self._parts]
        for bind, arrays in ((self._buffer.set_arg, self.arguments), (self._buffer.set_res, self.results)):
            for i, array in enumerate(arrays):
                if array.size:
                    bind(i, array.data)

    def load(self, arguments: Sequence[np.ndarray]) -> None:
        np.concatenate(arguments, axis=None, out=self.given)

    def __call__(self, rows: int, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Evaluate, and return copies of the results, each reshaped to `rows` rows."""
        self.load(arguments)
        self.run()
        found = self.found.copy()
        return [found[part].reshape(rows, -1) for part in self._parts]

    def as_far_as_possible(self, rows: int, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        """As a call, but a failure leaves what the function has written so far. Only the rest is NaN."""
        self.load(arguments)
        self.found.fill(np.nan)
        self._succeeds()
        found = self.found.copy()
        return [found[part].reshape(rows, -1) for part in self._parts]

    def run(self) -> None:
        """Evaluate in place. A failure inside the function, such as a singular matrix, leaves NaN in the results."""
        if not self._succeeds():
            self.found.fill(np.nan)

    def _succeeds(self) -> bool:
        try:
            self._evaluate()
        except RuntimeError as error:
            raise_interrupt(error)
            self.complaint = str(error)
            return False
        return not self._has_failed()


def raise_interrupt(error: BaseException) -> None:
    """Raise KeyboardInterrupt if `error` stands for a Ctrl-C, which CasADi turns into an error of its own."""
    if "KeyboardInterrupt" in str(error) or isinstance(error.__cause__, KeyboardInterrupt):
        raise KeyboardInterrupt from None


class BatchFunction:
    """Evaluates `function` on each row of its arguments, and changes to compiled code once that is ready.

    The first `carried` arguments are instead given once, and each row takes them from the results of the row before.
    One call takes at most the `largest` number of rows.
    """

    def __init__(self, function: ca.Function, carried: int = 0, largest: int = _LARGEST_BATCH) -> None:
        self.function, self._carried, self._largest = function, carried, largest
        self._sizes = [function.nnz_out(i) for i in range(function.n_out())]
        self._calls: dict[int, BufferedFunction] = {}
        self._compiler = BackgroundCompiler(function)

    def call(self, rows: int) -> BufferedFunction:
        """The function for exactly this number of rows."""
        if rows not in self._calls:
            if rows == 1:
                batched = self.function
            elif self._carried:
                batched = self.function.mapaccum(f"rows{rows}", rows, self._carried, {"base": -1})
            else:
                batched = self.function.map(rows)
            self._calls[rows] = BufferedFunction(batched)
        return self._calls[rows]

    def __call__(self, rows: int, *arguments: np.ndarray) -> list[np.ndarray]:
        """Results with one row each."""
        began = time.perf_counter()
        results = self._evaluate(rows, arguments)
        self.count_use(time.perf_counter() - began, lambda: self._evaluate(rows, arguments))
        return results

    def count_use(self, seconds: float, example: Callable[[], list[np.ndarray]]) -> None:
        """Count one use of so many seconds. Compiled code is taken only if the `example` gives the same with it."""
        # Compiling cannot shorten the call itself.
        if (
            seconds > _CALL_OVERHEAD
            and (compiled := self._compiler.after(seconds - _CALL_OVERHEAD)) is not None
        ):
            expected, interpreted = example(), (self.function, self._calls)
            self.function, self._calls = compiled, {}
            if not all(np.array_equal(a, b, equal_nan=True) for a, b in zip(expected, example())):
                self.function, self._calls = interpreted

    def _evaluate(self, rows: int, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        if 0 < rows == self._batch(rows):
            return self.call(rows)(rows, arrays)
        results = [np.empty((rows, size)) for size in self._sizes]
        carried, given, done = arrays[: self._carried], arrays[self._carried :], 0
        while done < rows:
            count = self._batch(rows - done)
            end = done + count
            batch = self.call(count)(count, [*carried, *[array[done:end] for array in given]])
            for result, part in zip(results, batch):
                result[done:end] = part
            carried, done = [array[-1] for array in batch[: self._carried]], end
        return results

    def _batch(self, left: int) -> int:
        """How many of the rows that are `left` to evaluate in one call.

        Each size needs a function of its own. A function with carried arguments runs over a mesh, whose length keeps
        changing, so it gets only a few sizes. Other row counts recur.
        """
        if left >= self._largest:
            return self._largest
        left = min(left, _LARGEST_BATCH)
        return left if not self._carried or left <= 8 else left & ~7


def repeated(row: np.ndarray, count: int) -> np.ndarray:
    """`count` copies as rows. For a short row this is several times quicker than broadcasting."""
    return row[None].repeat(count, axis=0)


def union(*arrays: ArrayLike) -> np.ndarray:
    """The distinct numbers in order. For short arrays this is several times quicker than `np.union1d`."""
    joined = np.concatenate(arrays)
    joined.sort()
    return joined[np.concatenate([[True], joined[1:] != joined[:-1]])]
