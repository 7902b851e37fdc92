import numpy as np
import pytest
import references
from paper_examples import P1, P2, STATIONARY, network_problem, unmixing_problem
from scenes import make_scene, read_raster

import unmix
from unmix import paper, stochastic
from unmix.solvers.as_printed.algorithm1 import lipschitz_bound


def small_problem(seed, pixels=()):
    random = np.random.default_rng(seed)
    library = random.normal(size=(12, 7))
    return library, random.dirichlet(np.full(12, 0.2), pixels) @ library + 0.01 * random.normal(size=(*pixels, 7))


def one_step(library, pixel, start, step, weight):
    """The compiled proximal step, reached through an iteration that accepts its first trial."""
    constants = paper.Constants(alpha0=step, gamma2=1e-12)
    result = paper.solve(library, pixel, start=start, sparsity=weight, max_iter=1, constants=constants)
    return np.sqrt(result.abundances) if list(result.step) == [step, step] else None


def test_the_proximal_step_is_the_global_minimiser_in_both_branches():
    random = np.random.default_rng(0)
    sphere = random.normal(size=(100_000, 3))
    sphere = np.vstack([sphere / np.linalg.norm(sphere, axis=1, keepdims=True), np.eye(3), -np.eye(3)])
    branches = []
    for _ in range(60):
        library, pixel, start = 0.5 * random.normal(size=(3, 4)), 0.5 * random.normal(size=4), random.dirichlet([1] * 3)
        step, weight, y = 10 ** random.uniform(-1.5, 0), 10 ** random.uniform(-1, 1.5), np.sqrt(start)
        if (ours := one_step(library, pixel, start, step, weight)) is None:
            continue
        slope = references.gradient(library, pixel, y)
        points = np.vstack([sphere, ours * np.where(y >= step * slope, 1, -1)])
        values = (
            (points - y) @ slope + ((points - y) ** 2).sum(axis=1) / (2 * step) + weight * np.abs(points).sum(axis=1)
        )
        assert values[-1] <= values[:-1].min() + 1e-12
        branches.append(bool(np.abs(y - step * slope).max() <= step * weight))
    assert 10 <= sum(branches) <= len(branches) - 10


def test_the_gradient_matches_finite_differences():
    library, pixel = small_problem(0)
    start = np.random.default_rng(0).dirichlet(np.full(12, 5))
    y, step = np.sqrt(start), 1e-7
    differences = (
        np.array(
            [
                references.objective(library, pixel, y + h, 0) - references.objective(library, pixel, y - h, 0)
                for h in 1e-6 * np.eye(12)
            ]
        )
        / 2e-6
    )
    np.testing.assert_allclose(references.gradient(library, pixel, y), differences, atol=1e-7)
    # A tiny compiled step moves against the part of the gradient that lies along the sphere.
    np.testing.assert_allclose(
        (y - one_step(library, pixel, start, step, 0)) / step, differences - y * (y @ differences), atol=1e-4
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_lipschitz_bound_holds_in_the_unit_ball(seed):
    (library, pixel), random = small_problem(seed), np.random.default_rng(seed)
    bound = lipschitz_bound(np.linalg.norm(library, 2) ** 2, library @ pixel)
    for _ in range(500):
        first, second = (y / max(np.linalg.norm(y), 1) for y in random.normal(size=(2, 12)) ** 5)
        change = references.gradient(library, pixel, first) - references.gradient(library, pixel, second)
        assert np.linalg.norm(change) <= bound * np.linalg.norm(first - second)


def transcription(misfit, gradient, y, bound, weight, alpha0, rho3, iterations):
    """Algorithm 1 in plain numpy, for rows of y on the sphere."""

    def value(point):
        return misfit(point) + weight * np.abs(point).sum()

    def trial():
        return np.array([references.proximal_step(*pair, step, weight) for pair in zip(y, gradient(y), strict=True)])

    floor, history = 0.9 / (bound + 1e-5), []
    for _ in range(iterations):
        step = alpha0
        candidate = trial()
        while value(candidate) > value(y) - 0.5e-5 * np.sum((candidate - y) ** 2):
            step = max(floor, step * 0.9)
            if value(candidate) > 4 * value(y):
                step = max(floor, step * 0.6)
            if abs(value(candidate) - value(y)) < 0.02 * value(y):
                weight *= rho3
            candidate = trial()
        y = candidate
        history.append((value(y), weight, step))
    return y**2, np.array(history).T


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize("pixels", [(), (3,)], ids=["sphere", "oblique"])
def test_the_compiled_algorithm_follows_a_transcription_step_by_step(pixels, fixed):
    library, targets = small_problem(1, pixels)
    constants = paper.Constants(alpha0=2, delta2=0.02)
    result = paper.solve(library, targets, fixed_lambda=fixed, tol=1e-14, max_iter=25, constants=constants)
    abundances, history = transcription(
        lambda y: 0.5 * np.sum((y**2 @ library - targets) ** 2),
        lambda y: 2 * ((y**2 @ library - targets) @ library.T) * y,
        np.full((*(pixels or (1,)), 12), 12**-0.5),
        6 * (12 if pixels else 1) * np.linalg.norm(library, 2) ** 2 + 2 * np.linalg.norm(targets @ library.T),
        weight=0.01, alpha0=2, rho3=1 if fixed else 0.9, iterations=25,
    )  # fmt: skip
    np.testing.assert_allclose(np.array([result.objective, result.sparsity, result.step])[:, 1:], history, rtol=1e-7)
    np.testing.assert_allclose(result.abundances, abundances.reshape(result.abundances.shape), atol=1e-8)
    assert (result.sparsity[-1] == 0.01) == fixed


@pytest.mark.parametrize("seed", range(6))
def test_the_objective_never_rises_even_at_the_limits_of_rounding(seed):
    result = paper.solve(*small_problem(seed), fixed_lambda=bool(seed % 2), tol=1e-300, max_iter=4000)
    assert (np.diff(result.objective) <= 0).all() and (np.diff(result.sparsity) <= 0).all()
    references.assert_on_simplex(result.abundances)


def test_the_command_runs_the_same_algorithm_on_each_pixel(command, pair, tmp_path):
    assert command(*pair, "--solver", "gpg-paper", "--sparsity", "1e-4", "--fixed-lambda", "--no-report")[0] == 0
    scene = make_scene()
    expected = paper.solve(scene.spectra, scene.pixels[3, 4].astype(np.float32), sparsity=1e-4, fixed_lambda=True)
    np.testing.assert_allclose(
        read_raster(tmp_path / "cube_unmixed/abundances.tif")[3, 4], expected.abundances, atol=1e-6
    )
    capped = unmix.solve(scene.spectra, scene.pixels[0], solver="gpg-paper", max_endmembers=2)
    assert np.count_nonzero(capped.abundances, axis=1).max() == 2


@pytest.mark.parametrize("snr_db", [40, 50, 60])
def test_automatic_sparsity_is_close_to_an_oracle_on_example_5_2(snr_db):
    random, ours, oracle = np.random.default_rng(snr_db), 0, 0
    for _ in range(100):
        library, pixel, truth = unmixing_problem(random, snr_db)
        ours += np.sum((unmix.solve(library, pixel).abundances - truth) ** 2)
        oracle += np.sum((references.simplex_least_squares(library[truth > 0], pixel) - truth[truth > 0]) ** 2)
    assert 10 * np.log10(ours / oracle) <= 1.5


def test_the_papers_boolean_networks_need_few_members():
    with pytest.warns(UserWarning, match="Column 3 sums to 0.96"):
        second = stochastic.boolean_networks(P2)
    for matrix, found, reported in ((P1, stochastic.boolean_networks(P1), 1.6691e-9), (P2, second, 3.6e-4)):
        assert len(found.probabilities) <= 10
        references.assert_on_simplex(found.matrix.T)
        assert 0.5 * np.sum((found.matrix - matrix) ** 2) == pytest.approx(found.objective, abs=1e-14)
        assert found.objective <= reported
    assert [len(network_problem(matrix)[0]) for matrix in (P1, P2)] == [1024, 2048]


def test_a_sparse_chain_has_the_stationary_distributions():
    for distributions, most in ((STATIONARY, 16), (np.array([[0.5, 0.3, 0.2, 0, 0], [0, 0, 0, 0.4, 0.6]]), 13)):
        matrix = stochastic.transition_matrix(distributions)
        references.assert_on_simplex(matrix)
        np.testing.assert_allclose(distributions @ matrix, distributions, atol=1e-4)
        assert np.count_nonzero(matrix) <= most


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: stochastic.boolean_networks(P1.T), "Column 1 sums to 1.14"),
        (lambda: stochastic.boolean_networks([[1, 1.5], [0, -0.5]]), "Column 2 holds -0.5"),
        (lambda: stochastic.boolean_networks(np.full((8, 8), 1 / 8)), "16,777,216 .* 262,144"),
        (lambda: stochastic.transition_matrix([0.5, np.nan]), "column 2"),
        (lambda: paper.Constants(rho1=1), "rho1"),
        (lambda: paper.solve(np.eye(2), [1, 0], start=[1, -1]), "start"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(unmix.InputError, match=words):
        call()
