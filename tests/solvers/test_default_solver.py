import itertools

import numpy as np
import pytest
from references import assert_on_simplex, gradient, objective, optimality_gap, proximal_step, simplex_least_squares
from scenes import make_scene, read_raster, smooth_spectra

import unmix
from unmix.solvers.gpg.shortlists.solver import ShortlistSolver
from unmix.solvers.gpg.solver import GpgSolver
from unmix.solvers.solution import SolverSettings

AWKWARD = {
    "gaussian": lambda random, n, m: random.normal(size=(n, m)),
    "smooth": lambda random, n, m: np.exp(-((np.linspace(0, 1, m) - random.random((n, 1))) ** 2) / 0.1),
    "duplicates and zeros": lambda random, n, m: np.vstack([np.zeros(m), random.random((n, m))])[
        random.integers(n, size=n)
    ],
    "near duplicates": lambda random, n, m: (
        random.random((3, m))[random.integers(3, size=n)] + 1e-7 * random.normal(size=(n, m))
    ),
    "collinear": lambda random, n, m: random.random((n, 2)) @ random.random((2, m)),
    "binary": lambda random, n, m: (random.random((n, m)) < 0.3).astype(float),
    "one outlier": lambda random, n, m: random.random((n, m)) * np.where(np.arange(n), 1, 1e4)[:, None],
}


def noisy_problem(count=30, pixels=60, seed=0):
    scene = make_scene(1, pixels, count=5, noise=0.005, seed=seed)
    return np.vstack([scene.spectra, smooth_spectra(count, seed=seed + 100)])[:count], scene.pixels[0]


@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_libraries_give_optimal_feasible_answers(kind):
    random = np.random.default_rng(1)
    for count, bands, noise in itertools.product((1, 2, 4, 9, 17, 120), (1, 6, 50), (0, 1e-6, 1e-2)):
        library = AWKWARD[kind](random, count, bands)
        pixels = random.dirichlet(np.full(count, 0.3), 12) @ library + noise * random.normal(size=(12, bands))
        pixels[0], pixels[1] = library[-1], 0
        exact, sparse = unmix.solve(library, pixels, solver="fcls"), unmix.solve(library, pixels)
        assert optimality_gap(library, pixels, exact.abundances).max() < 1e-9
        for fit in (exact, sparse):
            assert_on_simplex(fit.abundances)
            assert fit.converged.all()


@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_libraries_give_optimal_answers_on_shortlists(kind):
    random = np.random.default_rng(2)
    for bands, noise in itertools.product((1, 6, 50), (0, 1e-6, 1e-2)):
        library = AWKWARD[kind](random, 900, bands)
        pixels = random.dirichlet(np.ones(4), 6) @ library[1:5] + noise * random.normal(size=(6, bands))
        pixels[0], pixels[1] = library[-1], 0
        exact = ShortlistSolver(library, SolverSettings(sparsity=0.0)).run(pixels)
        assert exact.converged.all()
        assert_on_simplex(exact.abundances)
        assert optimality_gap(library, pixels, exact.abundances).max() < 1e-9


@pytest.mark.parametrize("sparsity", ["auto", 0.0, 1e-3])
@pytest.mark.parametrize(("count", "bands"), [(2, 10), (5, 40), (9, 5), (16, 60), (40, 6), (70, 60), (200, 61)])
def test_lanes_solve_nearly_all_pixels_and_agree_with_one_by_one(count, bands, sparsity):
    random = np.random.default_rng(count)
    library = random.random((count, bands))
    pixels = random.dirichlet(np.full(count, 2 / count), 203) @ library + 0.02 * random.normal(size=(203, bands))
    solver = GpgSolver(library, SolverSettings(sparsity=sparsity))
    together, alone = solver.run_in_lanes(pixels), solver.run_one_by_one(pixels)
    solved = together.converged
    assert solved.mean() > 0.9
    np.testing.assert_allclose(together.abundances[solved], alone.abundances[solved], atol=1e-6)
    np.testing.assert_allclose(together.sparsity[solved], alone.sparsity[solved], atol=1e-8)
    np.testing.assert_allclose(together.residual_square[solved], alone.residual_square[solved], atol=1e-8)


@pytest.mark.parametrize("count", [32, 33, 48, 49, 64, 65, 96, 97, 160, 161])
def test_lanes_find_the_last_spectrum_at_the_edges_of_their_pricing_blocks(count):
    library, abundances = np.random.default_rng(0).random((count, 200)), 0.7 * np.eye(count)[:-1]
    abundances[:, -1] = 0.3
    found = GpgSolver(library, SolverSettings(sparsity=0.0)).run_in_lanes(abundances @ library)
    assert found.converged.all()
    np.testing.assert_allclose(found.abundances, abundances, atol=1e-7)


@pytest.mark.parametrize("count", [7, 19])
def test_rounding_drift_does_not_hide_a_spectrum_beside_a_far_brighter_one(count):
    random = np.random.default_rng(0)
    library = AWKWARD["one outlier"](random, count, 10)
    pixels = random.dirichlet(np.full(count, 3 / count), 2000) @ library
    assert optimality_gap(library, pixels, unmix.solve(library, pixels, solver="fcls").abundances).max() < 1e-10


@pytest.mark.parametrize("count", [19, 33, 90, 128, 215, 256])
def test_the_float32_guess_nearly_always_needs_no_further_step(count):
    random = np.random.default_rng(count)
    library = 0.05 * random.random((count, 60)) + random.random((count, 4)) @ random.random((4, 60))
    pixels = random.dirichlet(np.full(count, 4 / count), 203) @ library + 0.01 * random.normal(size=(203, 60))
    solver = GpgSolver(library, SolverSettings(sparsity=0.0))
    found, unguessed = solver.run_in_lanes(pixels), solver.run_one_by_one(pixels)
    joined_once = np.count_nonzero(unguessed.abundances, axis=1) - 1
    assert np.mean(unguessed.iterations > joined_once) > 0.3  # so members must leave on the way
    assert np.mean(found.converged & (found.iterations == joined_once)) > 0.9
    assert optimality_gap(library, pixels, found.abundances)[found.converged].max() < 1e-10


def test_lanes_mend_a_guess_that_float32_got_wrong():
    random, materials = np.random.default_rng(0), smooth_spectra(12, seed=3)
    library = materials[np.arange(90) % 12] + 2e-4 * random.normal(size=(90, materials.shape[1]))
    pixels = random.dirichlet(np.ones(12), 400) @ materials + 1e-3 * random.normal(size=(400, materials.shape[1]))
    found = GpgSolver(library, SolverSettings(sparsity=0.0)).run_in_lanes(pixels)
    mended = found.iterations >= np.count_nonzero(found.abundances, axis=1)
    assert mended[found.converged].mean() > 0.05 and found.converged.mean() > 0.9
    assert optimality_gap(library, pixels, found.abundances)[found.converged].max() < 1e-10


def test_a_guess_with_near_duplicate_members_stays_in_the_lanes():
    random = np.random.default_rng(0)
    library = random.random((24, 60))
    library[:4] = library[4:8] + 1e-3 * random.normal(size=(4, 60))
    abundances = random.dirichlet(np.full(24, 5), 200)
    abundances[1::2, :8] = 0  # these need no correction, and must not share their neighbours'
    abundances /= abundances.sum(axis=1, keepdims=True)
    pixels, solver = abundances @ library, GpgSolver(library, SolverSettings(sparsity=0.0))
    found = solver.run_in_lanes(pixels)
    assert found.converged[::2].mean() > 0.9
    np.testing.assert_allclose(found.abundances[found.converged], abundances[found.converged], atol=1e-6)
    np.testing.assert_array_equal(solver.run_in_lanes(pixels[1::2]).abundances, found.abundances[1::2])


@pytest.mark.parametrize("shares", [(1.0, 0.0), (0.9, 0.0), (0.5, 0.5)])
def test_a_guess_does_not_choose_between_equal_fits(shares):
    random = np.random.default_rng(0)
    pure = np.vstack([random.random((20, 50)), np.zeros(50)])
    library = np.vstack([shares[0] * pure[:10] + shares[1] * pure[10:20], pure])
    pixels = random.dirichlet(np.full(21, 0.2), 200) @ pure + 0.01 * random.normal(size=(200, 50))
    solver = GpgSolver(library, SolverSettings(sparsity=0.0))
    np.testing.assert_allclose(solver.run(pixels).abundances, solver.run_one_by_one(pixels).abundances, atol=1e-7)


def test_lanes_are_exact_where_float32_cannot_rank_the_slopes():
    random, materials = np.random.default_rng(0), smooth_spectra(12, seed=3)
    library = materials[np.arange(403) % 12] + 2e-4 * random.normal(size=(403, materials.shape[1]))
    pixels = random.dirichlet(np.ones(12), 40) @ materials + 2e-3 * random.normal(size=(40, materials.shape[1]))
    found = GpgSolver(library, SolverSettings(sparsity=0.0)).run_in_lanes(pixels)
    assert found.converged.mean() > 0.7
    assert optimality_gap(library, pixels, found.abundances)[found.converged].max() < 1e-10


def test_a_support_too_large_for_the_lanes_is_still_solved():
    library = np.random.default_rng(0).normal(size=(100, 150))
    abundances = np.random.default_rng(1).dirichlet(np.full(100, 5), 5)
    np.testing.assert_allclose(unmix.solve(library, abundances @ library, solver="fcls").abundances, abundances)


def assert_matches_nnls(library, pixels):
    ours = unmix.solve(library, pixels, solver="fcls")
    theirs = np.array([simplex_least_squares(library, pixel) for pixel in pixels])
    expected = np.sqrt(np.mean((theirs @ library - pixels) ** 2, axis=1))
    np.testing.assert_allclose(np.sqrt(np.mean((ours.abundances @ library - pixels) ** 2, axis=1)), expected, rtol=1e-6)
    np.testing.assert_allclose(ours.rmse, expected, rtol=1e-6)
    assert optimality_gap(library, pixels, ours.abundances).max() < 1e-10


@pytest.mark.parametrize("count", [5, 18, 30, 200, 3100])
def test_fcls_matches_an_independent_solver(count):
    assert_matches_nnls(*noisy_problem(count))


def test_fcls_matches_an_independent_solver_on_the_usgs_library(data):
    library = unmix.read_library(data / "scenes/usgs1995/library.csv").spectra
    assert_matches_nnls(library, read_raster(data / "scenes/dc1/cube_30db.tif").reshape(-1, 224)[::97].astype(float))


@pytest.mark.parametrize("sparsity", ["auto", 1e-5, 1e-2])
@pytest.mark.parametrize("count", [5, 80])
def test_one_more_step_of_the_papers_method_changes_nothing(count, sparsity):
    library, pixels = noisy_problem(count)
    fit, start = unmix.solve(library, pixels, sparsity=sparsity), unmix.solve(library, pixels, solver="fcls")
    assert fit.converged.all()
    for pixel, x, x0, weight in zip(pixels, fit.abundances, start.abundances, fit.sparsity, strict=True):
        y = np.sqrt(x)
        assert objective(library, pixel, y, weight) <= objective(library, pixel, np.sqrt(x0), weight) + 1e-12
        for step in (1 / (6 * np.linalg.norm(library, 2) ** 2 + 2 * np.linalg.norm(library @ pixel)), 0.5):
            assert np.abs(proximal_step(y, gradient(library, pixel, y), step, weight) ** 2 - x).max() <= 1e-5


@pytest.mark.parametrize("count", [5, 60])
def test_a_library_spectrum_comes_back_pure(count):
    library = smooth_spectra(count)
    fit = unmix.solve(library, library)
    np.testing.assert_array_equal(fit.abundances, np.eye(count))
    assert (fit.rsnr_db == 100).all()


@pytest.mark.parametrize("unit", [1e-30, 0.37, 1e4, 1e30])
def test_units_do_not_matter(unit):
    library, pixels = noisy_problem()
    np.testing.assert_allclose(
        unmix.solve(library * unit, pixels * unit).abundances, unmix.solve(library, pixels).abundances, atol=1e-7
    )


@pytest.mark.parametrize("count", [4, 12, 80, 200, 3100])
def test_a_pixels_answer_does_not_depend_on_its_company(count):
    library, pixels = noisy_problem(count)
    pixels[::7] = np.array([np.nan, np.inf, 1e300, 1e15, 0, -1, 1, 1e-300, 50])[:, None]
    pixels[1:5] = library[:4]
    order = np.random.default_rng(0).permutation(len(pixels))[:37]
    np.testing.assert_array_equal(
        unmix.solve(library, pixels[order]).abundances, unmix.solve(library, pixels).abundances[order]
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32, ">f8"])
def test_the_order_of_pixels_in_memory_changes_nothing(dtype):
    library, pixels = noisy_problem(count=7, pixels=17_001)
    library, pixels = library[:, :37], pixels[:, :37].astype(dtype)
    expected = unmix.solve(library, np.ascontiguousarray(pixels, dtype=float))
    for held in (np.asfortranarray(pixels), np.asfortranarray(pixels[::-1])[::-1], np.repeat(pixels, 2, 1)[:, ::2]):
        fit = unmix.solve(library, held)
        np.testing.assert_array_equal(fit.abundances, expected.abundances)
        np.testing.assert_array_equal(fit.rsnr_db, expected.rsnr_db)


def test_shapes_and_non_finite_spectra():
    library, pixels = noisy_problem(6, 12)
    cube = pixels.reshape(3, 4, -1).astype(np.float32)
    cube[1, 2, 5], cube[0, 0, 0] = np.nan, np.inf
    fit = unmix.solve(library, cube)
    assert fit.abundances.shape == (3, 4, 6)
    np.testing.assert_array_equal(np.isnan(fit.abundances).all(axis=-1), ~np.isfinite(cube).all(axis=-1))
    np.testing.assert_array_equal(fit.converged, np.isfinite(cube).all(axis=-1))
    assert unmix.solve(library, pixels[0]).abundances.shape == (6,)
    assert unmix.solve(library, pixels[:0]).abundances.shape == (0, 6)


def test_running_out_of_steps_is_reported_and_stays_feasible():
    fit = unmix.solve(*noisy_problem(80), max_iter=2)
    assert not fit.converged.any()
    assert_on_simplex(fit.abundances)


@pytest.mark.parametrize("most", [1, 2, 3])
def test_the_cap_holds_and_comes_close_to_the_best_subset(most):
    library, pixels = noisy_problem(10, 30)
    fit = unmix.solve(library, pixels, solver="fcls", max_endmembers=most)
    assert_on_simplex(fit.abundances)
    assert np.count_nonzero(fit.abundances, axis=1).max() == most
    subsets = [library[list(members)] for members in itertools.combinations(range(10), most)]
    best = [
        min(np.linalg.norm(simplex_least_squares(part, pixel) @ part - pixel) for part in subsets) for pixel in pixels
    ]
    excess = np.linalg.norm(fit.abundances @ library - pixels, axis=1) / best
    assert np.mean(excess < 1 + 1e-6) >= 0.75
    assert excess.mean() < 1.05


def test_a_library_too_large_for_its_gram_matrix_gets_the_same_answer():
    library, pixels = noisy_problem(3100, 6)
    pixels[2, 0] = np.nan
    expected = GpgSolver(library, SolverSettings()).run(pixels)
    fit = unmix.solve(library, pixels)
    np.testing.assert_allclose(fit.abundances, expected.abundances, atol=1e-5)
    np.testing.assert_array_equal(fit.converged, expected.converged)


@pytest.mark.parametrize(("count", "sparsity"), [(3100, "auto"), (3100, 0), (40, 1.0)])
def test_a_cap_of_one_gives_the_nearest_spectrum(count, sparsity):
    library, pixels = noisy_problem(count, 40)
    pixels[3, 0] = np.nan
    fit = unmix.solve(library, pixels, max_endmembers=1, sparsity=sparsity)
    expected = np.zeros((len(pixels), count))
    expected[range(len(pixels)), [np.argmin(((library - pixel) ** 2).sum(axis=1)) for pixel in pixels]] = 1
    expected[3] = np.nan
    np.testing.assert_array_equal(fit.abundances, expected)


def distances_to_segments(starts, ends, pixel):
    """Return the pixel's distance from the segment between each start and each end."""
    starts, ends = starts - pixel, ends - pixel
    first, cross, second = (starts**2).sum(axis=1)[:, None], starts @ ends.T, (ends**2).sum(axis=1)
    length = np.maximum(first - 2 * cross + second, 1e-30)
    share = np.clip((first - cross) / length, 0, 1)
    return np.sqrt(first - 2 * share * (first - cross) + share**2 * length)


def test_a_cap_of_two_on_a_shortlist_searches_the_whole_library():
    library, pixels = noisy_problem(700, 30)
    settings = SolverSettings(sparsity=0.0, max_endmembers=2)
    abundances = ShortlistSolver(library, settings).run(pixels).abundances
    assert_on_simplex(abundances)
    assert np.count_nonzero(abundances, axis=1).max() == 2
    misfits = np.linalg.norm(abundances @ library - pixels, axis=1)
    after_one_exchange = [
        distances_to_segments(library[x > 0], library, pixel).min() for x, pixel in zip(abundances, pixels, strict=True)
    ]
    np.testing.assert_allclose(misfits, after_one_exchange, rtol=1e-6)


@pytest.mark.parametrize(
    ("library", "pixel", "keywords", "words"),
    [
        (np.ones((2, 3)), np.ones(4), {}, "last axis"),
        (np.ones(3), np.ones(3), {}, r"\(n, bands\)"),
        ([[1, np.nan]], [1, 2], {}, "not finite"),
        ([["a"]], [1], {}, "real numbers"),
        (np.eye(2), [1, 2], {"solver": "best"}, "one of gpg"),
        (np.eye(2), [1, 2], {"sparsity": -1}, "zero or more"),
    ],
)
def test_bad_arguments_are_explained(library, pixel, keywords, words):
    with pytest.raises(unmix.InputError, match=words):
        unmix.solve(library, pixel, **keywords)
