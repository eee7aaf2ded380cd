"""Unknowns that belong to one experiment each: the arrow must give what dense algebra gives."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as jx
from jaxest._linalg.arrow import Arrow, ArrowMatrix
from jaxest._linalg.arrow_svd import arrow_svd
from jaxest._linalg.svd import truncated_svd
from jaxest._problem.problem import AssembledProblem, objective_of

BLOCKS, ROWS = 70, 6


def ragged(seed: int, shared: int):
    """Blocks with up to three unknowns of their own and some of the shared, in any order."""
    rng = np.random.default_rng(seed)
    owns = rng.choice(4, BLOCKS, p=[0.1, 0.1, 0.3, 0.5])
    count = owns.sum() + shared
    names, local = list(rng.permutation(count)), np.full((BLOCKS, 3 + shared), -1)
    for row, own in zip(local, owns):
        row[:own] = [names.pop() for _ in range(own)]
    local[:, 3:] = np.where(rng.random((BLOCKS, shared)) < 0.8, names, -1)
    local = rng.permuted(local, axis=1)
    rows = rng.normal(size=(BLOCKS, ROWS, 3 + shared)) * (local >= 0)[:, None]
    arrow = Arrow.of(local, count)
    assert arrow is not None
    return rng, arrow, local, rows


def widened(local, rows):
    return (rows @ (local[:, :, None] == np.arange(local.max() + 1))).reshape(BLOCKS * ROWS, -1)


@pytest.mark.parametrize("shared", [0, 3])
def test_the_matrix_is_the_dense_one(shared):
    rng, arrow, local, rows = ragged(shared, shared)
    vector, factors, shift = rng.uniform(0.5, 2, (3, local.max() + 1))
    shift[::7] = 1e100

    @jax.jit
    def found(arrow, rows):
        matrix = ArrowMatrix.of_rows(arrow, arrow.arranged(rows), True).scaled(factors)
        return matrix.diagonal(), matrix.times(vector), matrix.factor(shift)(vector)

    root = widened(local, rows) * factors
    dense = root.T @ root
    expected = np.diag(dense), dense @ vector, np.linalg.solve(dense + np.diag(shift), vector)
    assert_allclose(found(arrow, rows), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_the_decomposition_is_the_dense_one(seed):
    rng, arrow, local, rows = ragged(seed, shared=seed % 4)
    count = local.max() + 1
    is_own = np.isin(local, arrow.own) & (local >= 0)
    for block in np.flatnonzero(is_own.sum(axis=1) == 3)[:4]:
        first, second, _ = np.flatnonzero(is_own[block])
        rows[block, :, first] = (block % 2) * rows[block, :, second]
    if seed % 4 and seed > 5:  # Each block's own unknowns can make up for this shared one.
        made_up = np.sum(rows * is_own[:, None], axis=2, keepdims=True)
        rows = np.where((local == arrow.shared[0])[:, None], made_up, rows)
    rows = rows * 10 ** rng.uniform(-4, 4, count)[local][:, None]
    chosen = (rng.random(count) < 0.9) | (seed > 5)
    diagonal = rng.random(count) * (rng.random(count) < 0.2) * (seed < 4)
    nuisance = rng.normal(size=(BLOCKS, ROWS, seed % 3))
    found = arrow_svd(arrow, arrow.arranged(rows), nuisance, diagonal, 1e-9, 0 * diagonal, chosen)

    root, others = widened(local, rows), nuisance.reshape(BLOCKS * ROWS, seed % 3)
    root = np.vstack([root - others @ np.linalg.pinv(others) @ root, np.diag(diagonal**0.5)])
    dense = truncated_svd(root[:, chosen], 1e-9, np.zeros(chosen.sum()))
    assert found.rank == dense.rank
    assert found.groups() == [np.flatnonzero(chosen)[group].tolist() for group in dense.groups()]
    assert_allclose(found.variances()[chosen], dense.variances(), rtol=1e-7)
    units = np.outer(*[1 / np.linalg.norm(dense.inverse_root, axis=0).clip(1e-9)] * 2)
    covariance = found.covariance()[np.ix_(chosen, chosen)]
    assert_allclose(covariance * units, dense.covariance() * units, atol=1e-9)
    # The first rows are determined, even where their unknowns are not.
    gradients = np.vstack([root[:30], np.eye(count)[:30]]) * chosen
    assert_allclose(found.standard_errors(gradients), dense.standard_errors(gradients[:, chosen]))


class Line(jx.Curve):
    a: float = 1.0
    b: float = 1.0

    def observe(self, t):
        return {"y": self.a + self.b * t}


def lines(count: int, a: jx.Param, **options):
    rng, times = np.random.default_rng(0), np.linspace(1, 2, 5)
    values = rng.uniform(2, 4, (count, 1)) + 2 * times + rng.normal(0, 0.1, (count, 5))
    labels = np.repeat(np.arange(count), 5)
    data = jx.Data(np.tile(times, count), {"y": values.ravel()}, experiment=labels)
    return jx.Problem(Line(a=3.0), data, estimate={"a": a, "b": None}, **options), times, values


def test_thousands_of_lines_have_the_closed_form(tmp_path):
    count = 2000
    problem, times, values = lines(count, jx.Param(per_experiment=True))
    fit = jx.fit(problem)
    centred = times - times.mean()
    slope = np.sum(values * centred) / (count * centred @ centred)
    intercepts = values.mean(axis=1) - slope * times.mean()
    variance = np.sum((values - intercepts[:, None] - slope * times) ** 2) / (4 * count - 1)
    of_slope = variance / (count * centred @ centred)
    errors = np.sqrt([*[variance / 5 + of_slope * times.mean() ** 2] * count, of_slope])
    assert fit.success and fit.degrees_of_freedom == 4 * count - 1
    assert_allclose(list(fit.estimates.values()), [*intercepts, slope], rtol=1e-9)
    assert_allclose(list(fit.standard_errors.values()), errors, rtol=1e-9)
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(fit)) < 100 * count

    fit.save(tmp_path / "fit.jaxest")
    loaded = jx.load(tmp_path / "fit.jaxest")
    assert repr(loaded) == repr(fit)
    assert_allclose(loaded.covariance[0, [1, -1]], of_slope * times.mean() * np.array([1.5, -1]))


def test_bounds_priors_and_a_coupled_noise_level_give_the_dense_fit():
    a = jx.Param(2.2, 10, per_experiment=True, prior=(3, 0.5))
    problem = lines(100, a, noise=jx.Proportional())[0]
    objective = objective_of(problem)
    assert objective.packed.arrow is not None
    plain = objective.with_packed(dataclasses.replace(objective.packed, arrow=None))
    fit, dense = jx.fit(problem), jx.fit(AssembledProblem(plain))
    assert fit.success and fit.at_bounds and fit.at_bounds == dense.at_bounds
    assert fit.degrees_of_freedom == dense.degrees_of_freedom
    assert_allclose(fit.to_frame(), dense.to_frame(), rtol=1e-6)
    assert_allclose(fit.covariance, dense.covariance, rtol=1e-5)
