import itertools

import numpy as np
import pytest

import grids
from grids import CrossStencil, KrylovSolver, Links, Motion, Operator


def uneven(rng, shape):
    return grids.TensorGrid([np.cumsum(rng.uniform(0.5, 1.5, n)) / n for n in shape])


def interior(grid):
    return np.pad(np.ones([n - 2 for n in grid.shape], dtype=bool), 1).ravel()


def random_motion(rng, grid):
    count = len(grid.shape)
    pairs = itertools.combinations(range(count), 2)
    return Motion(
        list(rng.normal(0, 5, (count, grid.size))),
        list(rng.uniform(0.5, 1, (count, grid.size))),
        {pair: rng.uniform(-1, 1, grid.size) for pair in pairs},
    )


def stencil_on(grid):
    pairs = itertools.combinations(range(len(grid.shape)), 2)
    return CrossStencil(grid.mesh, dict.fromkeys(pairs, 0.5))


@pytest.mark.parametrize("shape", [(7, 9), (5, 6, 7)])
def test_the_generator_is_exact_for_quadratics_or_else_monotone(shape):
    rng = np.random.default_rng(0)
    grid = uneven(rng, shape)
    motion, x = random_motion(rng, grid), np.array(grid.points())
    form = rng.normal(size=(len(shape), len(shape)))
    hessian = form + form.T
    exact = (motion.drift * (hessian @ x)).sum(axis=0) + hessian.diagonal() @ motion.diffusion
    exact += sum(c * hessian[pair] for pair, c in motion.covariance.items())
    found = grid.generator_matrix(*motion, monotone=False) @ np.einsum("ik,ij,jk->k", x, form, x)
    assert found[interior(grid)] == pytest.approx(exact[interior(grid)], abs=1e-10)

    chain = grid.generator_matrix(*motion).toarray()
    assert (chain - np.diag(chain.diagonal())).min() == 0
    assert chain.sum(axis=1) == pytest.approx(0, abs=1e-10)


def test_the_mixed_derivative_is_of_second_order_on_stretched_axes():
    errors = []
    for cells in (20, 40, 80):
        grid = grids.TensorGrid([grids.stretched(0, 2, cells, c, 0.5) for c in (0.3, 1.5)])
        x, y = grid.points()
        matrix = grid.generator_matrix([0, 0], [0, 0], {(0, 1): -1.0}, monotone=False)
        error = matrix @ np.sin(x + 2 * y) - 2 * np.sin(x + 2 * y)
        errors.append(np.abs(error[interior(grid)]).max())
    assert 1.7 < np.log2(errors[1] / errors[2]) < 2.3
    assert errors[2] < 1e-2


def test_interpolation_is_exact_for_cubics():
    rng = np.random.default_rng(1)
    grid = uneven(rng, (6, 7))
    x, y = grid.points()
    a, b = (np.linspace(axis[0], axis[-1], 9) for axis in grid.axes)
    index, weights = grid.weights([a, b])
    assert (weights * (x**3 * y**2)[index]).sum(axis=0) == pytest.approx(a**3 * b**2)
    resampled = grid.resample((x**3 * y**2).reshape(grid.shape), [a, b])
    assert resampled == pytest.approx(np.outer(a**3, b**2))


@pytest.mark.parametrize("state", ["monotone", "resolved", "frozen"])
@pytest.mark.parametrize("shape", [(12, 14), (7, 8, 9)])
def test_the_search_and_the_matrix_see_one_operator(shape, state):
    rng = np.random.default_rng(2)
    grid = uneven(rng, shape)
    motion, stencil = random_motion(rng, grid), stencil_on(grid)
    v, guess = rng.normal(size=grid.size), np.abs(sum(grid.points()) - 1) ** 1.5
    if state != "monotone":
        stencil.resolve(guess)
        assert 0 < stencil.exact.sum() < grid.size
    if state == "frozen":
        stencil.frozen = guess
    rows = Operator.empty(grid.size)
    stencil.assemble(motion, rows)
    applied = stencil.apply(motion, stencil.differences(v), np.arange(grid.size))
    assert applied == pytest.approx(rows.residual(v), abs=1e-8)
    assert (min(band.min() for band in rows.bands.values()) > -1e-10) == (state != "resolved")
    if state == "monotone":
        # The grid's own operator differs only where seven points give up covariance.
        stencil.exact[:] = True
        whole = stencil.apply(motion, stencil.differences(v), np.arange(grid.size))
        same = np.abs(whole - applied) < 1e-9
        assert same.any()
        assert applied[same] == pytest.approx((grid.generator_matrix(*motion) @ v)[same], abs=1e-8)


@pytest.mark.parametrize(("shape", "links"), [((20, 30), 0), ((20, 30), 40), ((15, 16, 17), 3)])
def test_each_linear_solver_solves_also_with_old_factors(shape, links):
    rng = np.random.default_rng(3)
    grid = uneven(rng, shape)
    mesh, algebra = grid.mesh, KrylovSolver()
    rows = Operator(np.ones(grid.size), np.zeros(grid.size))
    stencil_on(grid).assemble(random_motion(rng, grid), rows)
    if links:
        columns = rng.integers(grid.size, size=(links, grid.size // 2))
        rows.links.append(Links(np.arange(grid.size // 2) * 2, columns, rng.random(columns.shape)))
    truth = rng.normal(size=grid.size)
    for _ in range(2):
        rows.kill += 0.1
        assert algebra(rows, mesh)(-rows.residual(truth)) == pytest.approx(truth, abs=1e-4)


@pytest.mark.parametrize(("count", "rho", "most"), [(2, -0.95, 1e-3), (2, 1, 1e-2), (3, 0.7, 0.04)])
def test_the_monotone_operator_keeps_a_strong_correlation(count, rho, most):
    """The discounted ``x y`` of mean-reverting states, on cells that do not suit seven points."""
    sigma, cells = [1, 0.3, 0.6][:count], 40 if count == 2 else 20
    axes = [grids.stretched(-5, 5, cells, centre=0, width=w) for w in (1, 3, 2)[:count]]
    grid = grids.TensorGrid(axes)
    x = grid.points()
    covariance = {(i, j): rho * sigma[i] * sigma[j] for j in range(count) for i in range(j)}
    operator = grid.operator(
        [-own for own in x], [s * s / 2 for s in sigma], covariance, kill=1, source=x[0] * x[1]
    )
    nodes, weights = grid.weights([0] * count)
    assert operator.entries()[2].min() >= 0
    assert weights @ grid.solve(operator)[nodes] == pytest.approx(0.1 * rho, rel=most)
