"""The operator and its solvers, as a user of `grids` alone sees them."""

import numpy as np
import pytest
from scipy import sparse

import grids


@pytest.mark.parametrize(("count", "cells"), [(1, 32), (2, 16), (3, 8)])
def test_a_dirichlet_problem_converges_at_second_order(count, cells):
    errors = []
    for n in (cells, 2 * cells):
        grid = grids.TensorGrid([grids.stretched(0, 1, n, 0.3, 1)] * count)
        phase, edge = sum(grid.points()), grid.boundary()
        mixed = {(0, 1): 0.5} if count > 1 else {}
        source = (1 + count + sum(mixed.values())) * np.sin(phase) - 0.3 * count * np.cos(phase)
        operator = grid.operator([0.3] * count, [1] * count, mixed, kill=1, source=source)
        found = grid.solve(operator.with_values(edge, np.sin(phase[edge])))
        errors.append(np.abs(found - np.sin(phase)).max())
    assert 1.8 < np.log2(errors[0] / errors[1]) < 2.2
    assert errors[1] < 1e-3


@pytest.mark.parametrize("count", [1, 2])
def test_equations_without_a_unique_solution_are_refused(count):
    grid = grids.TensorGrid([grids.uniform(0, 1, 10)] * count)
    with pytest.raises(ArithmeticError):
        grid.solve(grid.operator([0] * count, [1] * count, source=1))


@pytest.mark.parametrize("count", [1, 2])
def test_the_average_and_the_stationary_law_of_an_ornstein_uhlenbeck_process(count):
    grid = grids.TensorGrid([grids.uniform(-6, 6, 120)] * count)
    x, pin = grid.points(), grid.size // 2
    operator = grid.operator([-y for y in x], [1] * count, source=x[0] ** 2)
    v, average = grids.solve_bordered(operator, grid.mesh, pin)
    assert average == pytest.approx(1, abs=1e-5)
    assert v[np.abs(x[0]) < 2] == pytest.approx(x[0][np.abs(x[0]) < 2] ** 2 / 2, abs=1e-4)
    law = grids.stationary_law(operator, grid.mesh, pin)
    assert law @ operator.generator() == pytest.approx(0, abs=1e-12)
    assert law @ x[0] ** 2 == pytest.approx(average, rel=1e-10)


def test_the_transposed_solver_solves_the_transpose():
    rng, grid = np.random.default_rng(0), grids.TensorGrid([grids.uniform(0, 1, 9)] * 2)
    operator = grid.operator(rng.normal(size=(2, grid.size)), [1, 2], {(0, 1): -0.5}, kill=0.3)
    b = rng.normal(size=grid.size)
    assert operator.matrix().T @ grids.factor_transposed(operator, grid.mesh)(b) == pytest.approx(b)


def test_weights_give_mixed_derivatives_of_cubics_exactly():
    grid = grids.TensorGrid([grids.stretched(0, 2, 7, 1, 0.5), grids.uniform(1, 3, 5)])
    (x, y), (a, b) = grid.points(), np.array([[0.3, 1.7], [2.2, 1.1]])
    index, weights = grid.weights([a, b], 3, orders=[2, 1])
    assert (weights * (x**3 * y**2)[index]).sum(axis=0) == pytest.approx(12 * a * b)


@pytest.mark.parametrize("reach", [2, 15])
def test_sparse_blocks_are_solved_however_much_they_fill(reach):
    grid = grids.TensorGrid([np.linspace(0, 1, 60)])
    (x,) = grid.points()
    operator = grid.operator([0.3], [1], {}, kill=1, source=np.sin(x))
    jumps = sparse.csr_array(np.tri(60, k=-1) - np.tri(60, k=-1 - reach))
    operator.blocks.append(grids.Block(jumps, jumps.sum(axis=1), 1 + x))
    found = grids.factor(operator, grids.Mesh((x,)))(operator.source)
    assert np.abs(operator.residual(found)).max() < 1e-9
