"""Tests `--noise` against scipy's least squares with each pixel's own weights, and against simulated noise."""

import pickle

import h5py
import numpy as np
import pytest
from affine import Affine
from products import write_emit
from scenes import (
    WAVELENGTHS,
    make_scene,
    notes_of,
    read_raster,
    smooth_spectra,
    write_library,
    write_rows,
    write_tiff,
)
from scipy.optimize import nnls

import unmix
from unmix.driver.threads import run_on_threads
from unmix.models.noise.weighted_fit import WeightedFit
from unmix.models.steps.albedo import Hapke
from unmix.running import stages

SCENE = make_scene(noise=0)
RANDOM = np.random.default_rng(1)
NOISE = 0.002 * np.where(RANDOM.random(SCENE.pixels.shape) < 0.15, 40, RANDOM.uniform(0.5, 2, SCENE.pixels.shape))
PIXELS = SCENE.pixels + NOISE * RANDOM.normal(size=NOISE.shape)


def weighted_fcls(spectra, pixels, noise):
    def one(pixel, deviation):
        known = ~np.isnan(pixel)
        rows = np.vstack([((spectra - pixel) / deviation).T[known], np.ones(len(spectra))])
        found = nnls(rows, np.eye(len(rows))[-1], maxiter=10_000)[0]
        return found / found.sum()

    flat = (np.broadcast_to(each, pixels.shape).reshape(-1, pixels.shape[-1]) for each in (pixels, noise))
    return np.array(list(map(one, *flat))).reshape(*pixels.shape[:-1], -1)


@pytest.fixture
def run(tmp_path):
    def unmixed(pixels=PIXELS, noise=NOISE, spectra=SCENE.spectra, classes=None, **options):
        cube, noise = (
            write_tiff(tmp_path / name, given, WAVELENGTHS) if isinstance(given, np.ndarray) else given
            for name, given in (("cube.tif", pixels), ("noise.tif", noise))
        )
        library = write_library(tmp_path / "library.csv", spectra, classes=classes)
        summary = unmix.unmix_file(
            cube, library, tmp_path / "out", noise=noise, no_report=True, overwrite=True, **options
        )
        return summary, *(read_raster(tmp_path / "out" / name) for name in summary["rasters"] if "diag" not in name)

    return unmixed


@pytest.mark.parametrize(("count", "bands"), [(1, 5), (12, 4), (30, 40), (150, 33)])
def test_the_fit_is_as_good_as_scipys(count, bands):
    random = np.random.default_rng(count)
    spectra = smooth_spectra(count, np.linspace(400, 2400, bands))
    spectra[-1] = spectra[0]
    noise = 10 ** random.uniform(-3.5, -1, (40, bands))
    pixels = random.dirichlet(np.full(count, 0.1), 40) @ spectra + noise * random.normal(size=noise.shape)
    pixels[0] = spectra[0]
    ours, _ = WeightedFit(spectra, np.ones(bands)).solve(pixels, 1 / noise)
    misfits = [
        (((pixels - x @ spectra) / noise) ** 2).sum(axis=1) for x in (ours, weighted_fcls(spectra, pixels, noise))
    ]
    np.testing.assert_allclose(*misfits, rtol=1e-6, atol=1e-5)
    assert ours.min() >= 0 and np.allclose(ours.sum(axis=1), 1)


def test_each_pixel_is_solved_with_its_own_weights(run):
    pixels = PIXELS.copy()
    pixels[2, 3, 5:9] = np.nan
    np.testing.assert_allclose(run(pixels, solver="fcls")[1], weighted_fcls(SCENE.spectra, pixels, NOISE), atol=1e-6)
    shaded = weighted_fcls(np.vstack([SCENE.spectra, np.zeros(40)]), 0.7 * pixels, NOISE)[..., :-1]
    np.testing.assert_allclose(
        run(0.7 * pixels, solver="fcls", shade=True)[1], shaded / shaded.sum(axis=-1, keepdims=True), atol=1e-6
    )


@pytest.mark.parametrize("options", [{}, {"shade": True}, {"normalize": "brightness"}, {"mixing": "intimate"}])
def test_the_uncertainty_is_the_scatter_that_noise_causes(run, options):
    fractions, hapke = np.array([0.3, 0.25, 0.25, 0.2]), Hapke(30, 0)
    clean = fractions @ SCENE.spectra * (0.7 if options else 1)
    if "mixing" in options:
        clean = hapke.reflectance(fractions @ hapke.albedo(SCENE.spectra))
    # The bands' noise changes from row to row, so no one weighting suits all pixels.
    noise = np.repeat(NOISE[:4, :1] / 2, 500, axis=1)
    pixels = clean + noise * np.random.default_rng(2).normal(size=noise.shape)
    _, abundances, uncertainty = run(pixels, noise, classes=["a", "b", "a", "c"], **options)
    # A normalised fit is not the best one for this noise, so it scatters a little more than the bound.
    tolerance = 0.25 if "normalize" in options else 0.12
    np.testing.assert_allclose(uncertainty.mean(axis=1), abundances.std(axis=1), rtol=tolerance)


def test_noise_is_added_in_quadrature_to_the_draws(run, tmp_path):
    (tmp_path / "level.txt").write_text("0.01\n")
    noise = tmp_path / "level.txt"
    alone, drawn = run(noise=noise, solver="fcls")[2], run(noise=None, solver="fcls", draws=4)[2]
    np.testing.assert_allclose(run(noise=noise, solver="fcls", draws=4)[2], np.hypot(alone, drawn), atol=1e-6)


@pytest.mark.parametrize("preset", [None, "area", "cover", "minerals", "powders"])
def test_every_preset_gains_and_blocks_change_nothing(run, tmp_path, preset):
    clean = run(SCENE.pixels + NOISE.clip(max=0.002) * (PIXELS - SCENE.pixels) / NOISE, None, preset=preset)[1]
    plain, (_, weighted, uncertainty) = run(noise=None, preset=preset)[1], run(preset=preset)
    assert np.abs(weighted - clean).mean() < 0.8 * np.abs(plain - clean).mean()
    cube = unmix.open_cube(tmp_path / "cube.tif").chunk({"y": 6, "x": 5})
    lazy = unmix.unmix_cube(cube, tmp_path / "library.csv", noise=tmp_path / "noise.tif", preset=preset).compute()
    np.testing.assert_allclose(lazy["abundances"].transpose("y", "x", ...), weighted, atol=1e-5)
    np.testing.assert_allclose(lazy["uncertainty"].transpose("y", "x", ...), uncertainty, atol=1e-5)


def test_units_come_from_declared_scales_and_size(run, tmp_path):
    counts, noise = np.round(PIXELS * 1e4 + 1000), np.round(NOISE * 1e4)
    expected = run(counts / 1e4 - 0.1, noise / 1e4)[2]
    declared = write_tiff(tmp_path / "declared.tif", np.uint16(5 * noise), scale=50_000)
    for given, words in ((noise, "stored units"), (noise / 1e4, "given in reflectance"), (declared, "declares")):
        summary, _, uncertainty = run(counts, given, cube_scale=10_000, cube_offset=-0.1)
        assert words in notes_of(summary)
        np.testing.assert_allclose(uncertainty, expected, atol=1e-6)


def test_gaps_in_the_noise_take_the_bands_median(run):
    noise = NOISE.copy()
    noise[0, :4], noise[1, 0, 3] = np.array([0, -0.01, np.nan, np.inf])[:, None], -9999
    summary, abundances, _ = run(noise=noise, solver="fcls")
    stated = np.where((noise > 0) & np.isfinite(noise), noise, np.nan)
    filled = np.where(np.isnan(stated), np.nanmedian(stated, axis=(0, 1)), stated)
    np.testing.assert_allclose(abundances, weighted_fcls(SCENE.spectra, PIXELS, filled), atol=1e-6)
    assert "negative for 3.4%" in notes_of(summary)


BY_BAND = NOISE[0, 0]
LISTS = {
    "column": BY_BAND[:, None],
    "row": [BY_BAND],
    "like a library": [["name", *WAVELENGTHS], ["noise", *BY_BAND]],
    "reversed": [["Wavelength (um)", "mean", "SD"], *np.column_stack([WAVELENGTHS / 1e3, PIXELS[0, 0], BY_BAND])[::-1]],
    "numbered": [["band", "value"], *enumerate(BY_BAND, start=1)],
}


@pytest.mark.parametrize("shape", LISTS)
def test_a_list_gives_each_bands_noise(run, tmp_path, shape):
    abundances = run(noise=write_rows(tmp_path / "noise.csv", LISTS[shape]), solver="fcls")[1]
    np.testing.assert_allclose(abundances, weighted_fcls(SCENE.spectra, PIXELS, BY_BAND), atol=1e-6)


def test_a_table_of_spectra_takes_a_table_of_noise(tmp_path):
    samples, library = write_library(tmp_path / "s.csv", PIXELS[0]), write_library(tmp_path / "l.csv", SCENE.spectra)
    rows = [["name", *WAVELENGTHS], *([f"m{row}", *NOISE[0, row]] for row in np.roll(range(10), 3))]
    noise = write_rows(tmp_path / "noise.csv", rows)
    result = unmix.unmix_cube(unmix.open_cube(samples), library, noise=noise, solver="fcls")
    np.testing.assert_allclose(result["abundances"].T, weighted_fcls(SCENE.spectra, PIXELS[0], NOISE[0]), atol=1e-6)


@pytest.mark.parametrize("has_lookup_table", [True, False])
def test_emits_uncertainty_follows_the_lookup_table(run, tmp_path, has_lookup_table):
    rows, cols = np.mgrid[12:0:-1, 1:11].transpose(0, 2, 1)
    good = np.arange(40) != 7
    cube, noise = (
        write_emit(tmp_path / name, each, rows, cols, good) for name, each in (("r.nc", PIXELS), ("u.nc", NOISE))
    )
    with h5py.File(noise, "r+") as file:
        file.move("reflectance", "reflectance_uncertainty")
        if not has_lookup_table:
            del file["location"]
    abundances = run(cube, noise, solver="fcls", bounds=(61.601, 36.396, 61.604, 36.3995))[1]
    expected = weighted_fcls(SCENE.spectra[:, good], PIXELS[..., good], NOISE[..., good])[rows - 1, cols - 1]
    np.testing.assert_allclose(abundances, expected[1:8, 2:8], atol=1e-5)


def test_an_interrupted_run_resumes_on_a_worker_that_gets_the_job_as_a_pickle(run, tmp_path, monkeypatch):
    pixels, noise = np.tile(PIXELS, (10, 3, 1)), np.tile(NOISE, (10, 3, 1))
    expected = run(pixels, noise)[1:]
    inputs = tmp_path / "cube.tif", tmp_path / "library.csv", tmp_path / "again"
    options = {"noise": tmp_path / "noise.tif", "no_report": True, "workers": 1}

    def interrupt(stage, share):
        if stage == "solve" and share:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        unmix.unmix_file(*inputs, progress=interrupt, **options)
    monkeypatch.setattr(
        stages,
        "run_on_threads",
        lambda job, *rest, **more: run_on_threads(pickle.loads(pickle.dumps(job)), *rest, **more),
    )
    running = unmix.unmix_file(*inputs, resume=True, **options)["running"]
    assert 0 < running["resumed"] < running["blocks"]
    np.testing.assert_allclose(
        [read_raster(inputs[2] / name) for name in ("abundances.tif", "uncertainty.tif")], expected, atol=1e-6
    )


def test_resume_notices_other_noise(run, tmp_path):
    run()
    arguments = tmp_path / "cube.tif", tmp_path / "library.csv", tmp_path / "out"
    with pytest.raises(unmix.OutputError, match="the noise file"):
        unmix.unmix_file(*arguments, noise=write_tiff(tmp_path / "noise.tif", 2 * NOISE), resume=True, no_report=True)


def test_noise_that_does_not_suit_is_refused(run, tmp_path):
    cases = {
        "has 39 bands": write_tiff(tmp_path / "a.tif", NOISE[..., 1:]),
        "not on the cube's grid": write_tiff(tmp_path / "b.tif", NOISE, transform=Affine(60, 0, 4e5, 0, -60, 58e5)),
        "wavelengths are not": write_tiff(tmp_path / "c.tif", NOISE, WAVELENGTHS + 20),
        "no value above zero": 0 * NOISE,
        "Give standard deviations, in": 1 / NOISE,
        "lists 39 values": write_rows(tmp_path / "d.csv", BY_BAND[1:, None]),
        "no standard deviations": write_rows(tmp_path / "e.csv", [["SNR"], *BY_BAND[:, None]]),
        "no such file": tmp_path / "absent.tif",
    }
    for words, noise in cases.items():
        with pytest.raises(unmix.InputError, match=words):
            run(noise=noise)
