"""The package's own steps around IPOPT, on problems with known answers."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from pyomoed.errors import SimulationError
from pyomoed.model.structure import matched_columns
from pyomoed.solvers import elimination, ipopt, sqp
from pyomoed.solvers.block_triangular import BlockTriangular, Undetermined, numbered
from pyomoed.solvers.nlp import Nlp
from pyomoed.solvers.quasi_newton import Bfgs

TIGHT = sqp.Tolerances(1e-7, 1e-9, 1e-13, 6)


def by_sqp(functions, start, lower, upper, equal=()):
    def at(x):
        objective, gradient, rows, slopes, *labels = functions(x)
        rows = np.array(rows, dtype=float)
        labels = np.array(labels[0]) if labels else np.arange(len(rows))
        slopes = np.reshape(slopes, (len(rows), len(x)))
        return SimpleNamespace(
            objective=objective, gradient=np.array(gradient), rows=rows, slopes=slopes, labels=labels
        )

    bounds = np.full(len(start), lower), np.full(len(start), upper)
    return sqp.minimise(
        at, np.array(start, dtype=float), bounds, np.array(equal, dtype=bool), Bfgs(), TIGHT, 200
    )


def test_hock_and_schittkowski_71():
    def functions(x):
        a, b, c, d = x
        gradient = [d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)]
        return a * d * (a + b + c) + c, gradient, [x @ x - 40, 25 - x.prod()], [2 * x, -x.prod() / x]

    x, end = by_sqp(functions, [1, 5, 5, 1], 1.0, 5.0, [True])
    assert end == "optimal" and x == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-6)


def test_a_row_that_follows_a_moving_peak():
    """The best straight line through exp on [0, 1], whose error peaks at both ends and at log(slope)."""

    def functions(x):
        level, slope, error = x
        times = np.array([0, 1, np.log(np.clip(slope, 1, np.e))])
        signs = np.array([1, 1, -1])
        rows = signs * (np.exp(times) - level - slope * times) - error
        return (
            error,
            [0, 0, 1.0],
            rows,
            np.column_stack([-signs, -signs * times, -np.ones(3)]),
            times + 9 * signs,
        )

    x, end = by_sqp(functions, [0, 1.2, 0], -5.0, 5.0)
    slope = np.e - 1
    assert end == "optimal" and x[1:] == pytest.approx(
        [slope, (1 - slope + slope * np.log(slope)) / 2], abs=1e-8
    )


def test_a_curved_constraint_does_not_cut_the_steps_short():
    """The Maratos effect, on a circle. Without the second-order correction it takes over 400 points."""
    visited = []

    def functions(x):
        visited.append(x)
        return 20 * (x @ x - 1) - x[0], 40 * x - [1, 0], [x @ x - 1], [2 * x]

    x, end = by_sqp(functions, [np.cos(2), np.sin(2)], -2.0, 2.0, [True])
    assert end == "optimal" and x == pytest.approx([1, 0], abs=1e-6) and len(visited) < 250


def test_a_step_that_was_cut_short_bounds_the_next():
    """A wall that the gradient does not show until it is hit."""
    visited = []

    def functions(x):
        visited.append(x[0])
        wall = np.exp(300 * (x[0] - 0.1))
        return wall / 300 - x[0], [wall - 1], [], []

    x, end = by_sqp(functions, [0], -1.0, 1.0)
    assert end == "optimal" and x == pytest.approx([0.1], abs=1e-7)
    assert sum(own > 0.15 for own in visited) == 1


def test_points_that_cannot_be_computed_are_stepped_around():
    def functions(x):
        if x[0] <= 0:
            raise SimulationError("undefined")
        return 100 * x[0] - np.log(x[0]), [100 - 1 / x[0]], [], []

    assert by_sqp(functions, [0.3], -1.0, 1.0)[0] == pytest.approx([0.01], rel=1e-6)


def test_a_flat_hessian_does_not_end_the_search_short_of_a_bound():
    def at(x):
        nothing = np.zeros(0)
        return SimpleNamespace(
            objective=x[0], gradient=np.ones(1), rows=nothing, slopes=np.zeros((0, 1)), labels=nothing
        )

    bounds, flat = (np.zeros(1), np.ones(1)), Bfgs(np.full((1, 1), 1e-9))
    x, end = sqp.minimise(at, np.full(1, 1e-4), bounds, np.zeros(0, dtype=bool), flat, TIGHT, 9)
    assert end == "optimal" and x == pytest.approx([0], abs=1e-9)


def test_negative_curvature_does_not_stiffen_the_hessian():
    """Near a saddle, whose curvatures are -1 and 10, steps keep going along the falling direction."""
    hessian, bfgs = np.diag([-1.0, 10.0]), Bfgs(np.eye(2))
    for k in range(8):
        step = np.array([1.0, 0.2 * (-1) ** k])
        before = np.linalg.eigvalsh(bfgs.matrix)[-1]
        bfgs.update(step, hessian @ step)
        assert (
            np.linalg.eigvalsh(bfgs.matrix)[0] > 0 and np.linalg.eigvalsh(bfgs.matrix)[-1] <= before + 1e-12
        )


def test_a_ladder_of_equations_is_matched():
    """Each rung of two equations shares its unknowns with the next, so a search has 2 ** 60 paths to a dead end."""
    rungs = sparse.kron(sparse.eye_array(60) + sparse.eye_array(60, k=1), np.ones((2, 2)))
    graph = sparse.vstack([rungs, sparse.csr_array(([1.0], ([0], [0])), (1, 120))], format="csr")
    matched = matched_columns(graph)
    assert sorted(matched) == [-1, *range(120)]
    assert graph[np.flatnonzero(matched >= 0), matched[matched >= 0]].all()


def test_rows_that_cannot_be_met_are_not_called_optimal():
    x, end = by_sqp(lambda x: (x[0], [1.0], [2 - x[0]], [-1.0]), [0], -1.0, 1.0)
    assert end == "stalled" and x == pytest.approx([1])


@pytest.mark.parametrize("size", [3, 60])
def test_a_shuffled_chain_of_blocks_is_solved(size):
    random = np.random.default_rng(size)
    own, link = (sparse.random_array((size, size), density=min(1, 4 / size), rng=random) for _ in range(2))
    ring = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size)
    matrix = (
        sparse.kron(sparse.eye_array(7), own + ring + 4 * sparse.eye_array(size))
        + sparse.kron(sparse.eye_array(7, k=-1), link)
    ).tocsr()
    matrix = matrix[random.permutation(7 * size)][:, random.permutation(7 * size)].tocoo()
    every, right = np.arange(7 * size), random.normal(size=(7 * size, 2))
    system = BlockTriangular(numbered((matrix.row, matrix.col), matrix.shape), every, every)
    ordered, solve = matrix.toarray()[system.rows][:, system.columns], system.factorised(matrix.data)
    np.testing.assert_allclose(ordered @ solve(right), right, atol=1e-10)
    np.testing.assert_allclose(ordered.T @ solve(right, transposed=True), right, atol=1e-10)
    with pytest.raises(Undetermined):
        BlockTriangular(numbered((matrix.row, matrix.col), matrix.shape), every[1:], every)


def chain(count, ceiling):
    """Five controls u drive y' = u - y^3 by implicit Euler steps. y is to come near to 1, under a ceiling."""
    step, controls = 2 / count, np.arange(count) * 5 // count
    rows = np.concatenate([np.arange(count), np.arange(1, count), np.arange(count)])
    columns = np.concatenate([5 + np.arange(count), 5 + np.arange(count - 1), controls])
    every = np.arange(5 + count)
    return Nlp(
        np.append(np.zeros(5), np.full(count, -np.inf)),
        np.append(np.full(5, 3.0), np.full(count, ceiling)),
        lambda x: step * ((x[5:] - 1) ** 2).sum() + 0.01 * x[:5] @ x[:5],
        lambda x: np.append(0.02 * x[:5], 2 * step * (x[5:] - 1)),
        np.zeros(count),
        np.zeros(count),
        lambda x: np.diff(np.append(0, x[5:])) - step * (x[controls] - x[5:] ** 3),
        lambda x: np.concatenate([1 + 3 * step * x[5:] ** 2, -np.ones(count - 1), np.full(count, -step)]),
        (rows, columns),
        lambda x, factor, y: np.append(np.full(5, 0.02 * factor), 2 * step * factor + 6 * step * x[5:] * y),
        (every, every),
    )


@pytest.mark.parametrize("ceiling", [np.inf, 0.8])
def test_elimination_gives_the_solution_of_plain_ipopt_and_true_multipliers(binding, ceiling):
    nlp, start, options, seen = (
        chain(50, ceiling),
        np.append(np.full(5, 0.1), np.zeros(50)),
        {"tol": 1e-9},
        [],
    )
    dependence = elimination.Dependence(5 + np.arange(50), np.arange(50), np.zeros(0, dtype=int))
    plain, found = (
        ipopt.solve(nlp, start, options),
        elimination.solve(nlp, start, dependence, options, seen.append),
    )
    assert found.status == plain.status == "Solve_Succeeded"
    np.testing.assert_allclose(found.x, plain.x, atol=1e-5)
    # Along a flat arc the multipliers are not unique, so they are tested by the optimality conditions.
    jacobian = sparse.csr_array((nlp.jacobian(found.x), nlp.jacobian_pattern))
    assert (
        np.abs(nlp.gradient(found.x) + jacobian.T @ found.multipliers + found.bound_multipliers).max() < 1e-7
    )
    assert np.abs(found.bound_multipliers[5:] * np.minimum(ceiling - found.x[5:], 1)).max() < 1e-6
    assert seen and all(
        np.abs(nlp.constraints(x)).max() < 1e-9 and x[5:].max() < ceiling + 1e-6 for x in seen
    )
