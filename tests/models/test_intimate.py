import numpy as np
import pytest
import xarray as xr
from references import assert_on_simplex
from scenes import WAVELENGTHS, notes_of, read_bands, read_raster, read_summary, smooth_spectra, write_rows, write_tiff

import unmix
from unmix.models.steps.albedo import Hapke
from unmix.readers.libraries.grains import column_values, grain_columns

ALBEDO = 0.35 + 0.8 * smooth_spectra(3, seed=2)


def hapke(albedo, incidence=30, emergence=0):
    """The reflectance factor, written out from Hapke's equation."""
    mu0, mu = np.cos(np.radians([incidence, emergence]))
    h0, h = ((1 + 2 * x) / (1 + 2 * x * np.sqrt(1 - albedo)) for x in (mu0, mu))
    return albedo * h0 * h / (4 * (mu0 + mu))


def powders(*geometry, side=6):
    truth = np.random.default_rng(0).dirichlet([1, 1, 1], (side, side))
    return truth, hapke(truth @ ALBEDO, *geometry), hapke(ALBEDO, *geometry)


def run(pixels, library, **options):
    library = library if isinstance(library, unmix.Library) else unmix.Library(library)
    cube = xr.DataArray(pixels, dims=("y", "x", "band"))
    return unmix.unmix_cube(cube, library, **{"mixing": "intimate"} | options).transpose("y", "x", ...).compute()


@pytest.mark.parametrize("geometry", [(30, 0), (0, 0), (75, 40)])
def test_albedo_inverts_hapkes_equation(geometry):
    albedo = np.linspace(0, 1, 101)
    np.testing.assert_allclose(Hapke(*geometry).reflectance(albedo), hapke(albedo, *geometry), atol=1e-12)
    np.testing.assert_allclose(Hapke(*geometry).albedo(hapke(albedo, *geometry)), albedo, atol=1e-12)


def test_intimate_mixtures_are_recovered_at_their_own_geometry_only():
    truth, pixels, library = powders(70, 45)
    errors = [
        float(np.abs(run(pixels, library, **options).abundances - truth).max())
        for options in ({"geometry": "70,45"}, {}, {"mixing": "linear"})
    ]
    assert errors[0] < 1e-5 and errors[1] > 1e-3 and errors[2] > 0.05


def test_diagnostics_and_residuals_are_in_reflectance():
    _, pixels, library = powders()
    pixels += np.random.default_rng(1).normal(0, 0.004, pixels.shape)
    pixels[0, 0, 3] = np.nan
    result = run(pixels, library, residuals=True)
    residuals = pixels - hapke(result.abundances.values @ ALBEDO)
    np.testing.assert_allclose(result.residuals, residuals, atol=1e-6)
    np.testing.assert_allclose(result.rmse, np.sqrt(np.nanmean(residuals**2, axis=-1)), rtol=1e-3)
    assert result.status[0, 0] == 2


@pytest.mark.parametrize("options", [{}, {"spatial": True}])
def test_values_that_no_albedo_gives_are_flagged_and_solved(options):
    _, pixels, library = powders()
    pixels[1, 2, 5], pixels[3, 3, 7] = 1.3, -0.02
    result = run(pixels, library, **options)
    assert_on_simplex(result.abundances.values, 1e-6)
    assert np.argwhere(result.status.values == 4).tolist() == [[1, 2], [3, 3]]
    assert np.isfinite(result.rsnr_db).all()


def test_pruning_and_smoothing_work_in_albedo():
    truth, pixels, library = powders(side=24)
    pixels += np.random.default_rng(1).normal(0, 0.001, pixels.shape)
    others = hapke(0.35 + 0.8 * smooth_spectra(12, seed=7))
    result = run(pixels, np.vstack([library, others]), prune=True, spatial=True)
    assert not result.abundances[..., 3:].any()
    assert np.abs(result.abundances[..., :3] - truth).mean() < 0.005


def test_density_and_grain_size_give_shares_of_mass(command, tmp_path):
    mass = np.random.default_rng(0).dirichlet([1, 1, 1], (5, 5))
    cross_section = mass / [2.7 * 60, 3.3 * 20, 5.2 * 200]
    pixels = hapke(cross_section / cross_section.sum(axis=-1, keepdims=True) @ ALBEDO)
    write_tiff(tmp_path / "cube.tif", pixels, WAVELENGTHS)
    grains = [("a", 2.7, "45-75"), ("b", 3.3, "<40"), ("c", 5.2, "0.2 mm")]
    rows = [[*cells, *spectrum] for cells, spectrum in zip(grains, hapke(ALBEDO), strict=True)]
    write_rows(tmp_path / "library.csv", [["name", "Density (g/cm3)", "grain_size_um", *WAVELENGTHS], *rows])
    code, out, _ = command("cube.tif", "library.csv", "--mixing", "intimate", "-o", "out")
    np.testing.assert_allclose(read_raster("out/abundances.tif"), mass, atol=1e-4)
    assert read_bands("out/diagnostics.tif")["rsnr_db"].min() > 80
    report = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert code == 0 and read_summary("out")["fractions_of"] == "mass"
    assert all("Share of mass" in text and "km²" not in text for text in (out, report))


def test_a_grain_column_with_a_gap_is_not_used():
    truth, pixels, spectra = powders()
    library = unmix.Library(spectra, metadata={"density": ["3", "", "4"], "particle size": ["1", "2", "3"]})
    result = run(pixels, library)
    np.testing.assert_allclose(result.abundances, truth, atol=1e-5)
    assert "not of mass" in result.attrs["unmix_notes"] and "spectrum 2" in result.attrs["unmix_notes"]
    assert grain_columns(unmix.Library(spectra, metadata={"sizeable": list("123")})) == {}
    np.testing.assert_array_equal(column_values(library, "density"), [3, np.nan, 4])


def test_the_spread_of_draws_follows_the_change_to_mass():
    _, pixels, spectra = powders()
    pixels += np.random.default_rng(1).normal(0, 0.003, pixels.shape)
    library = unmix.Library(spectra[:2], metadata={"density": ["1", "2"], "grain size": ["1", "2"]})
    plain, mass = (run(pixels, each, draws=8) for each in (spectra[:2], library))
    share = plain.abundances.values[..., 0]
    slope = 4 / (share + 4 * (1 - share)) ** 2  # of share / (share + 4 (1 − share))
    mixed = (share > 0.01) & (share < 0.99)
    np.testing.assert_allclose(
        mass.uncertainty.values[mixed, 0], (plain.uncertainty.values[..., 0] * slope)[mixed], 1e-3
    )


def test_radiance_and_counts_are_refused(tmp_path):
    fine = np.arange(400.0, 1400, 5)
    spectra = smooth_spectra(3, fine)
    pixels = np.random.default_rng(0).dirichlet([1, 1, 1], (5, 5)) @ spectra
    sky = 1 - 0.7 * np.exp(-(((fine[:, None] - [762, 940, 1130]) / 8) ** 2)).sum(axis=1)

    def attempt(cube_gain, library_gain, **options):
        cube = write_tiff(tmp_path / "cube.tif", pixels * cube_gain, fine)
        library = unmix.Library(spectra * library_gain, wavelength_nm=fine)
        options |= {"mixing": "intimate", "dry_run": True}
        return unmix.unmix_file(cube, library, tmp_path / "out", **options)

    for gains, cause in (((sky, sky), "radiance"), ((4095, 4095), "counts"), ((1e6, 1), "counts")):
        with pytest.raises(unmix.InputError, match=f"{cause}.*needs reflectance|needs reflectance.*{cause}"):
            attempt(*gains)
    assert attempt(1e4, 1)["decisions"]["cube_scale"] == 1e4
    assert attempt(1e4, 1e4, cube_scale=1e4)["decisions"]["library_scale"] == 1e4
    assert "Albedo depends on the scale" in notes_of(attempt(100, 100))


@pytest.mark.parametrize(("kelvin", "peak"), [(5800, 1.0), (5800, 4), (3200, 9000)])
def test_radiance_without_an_atmosphere_is_refused(kelvin, peak):
    _, pixels, library = powders()
    light = WAVELENGTHS**-5 / np.expm1(1.4388e7 / (WAVELENGTHS * kelvin))
    with pytest.raises(unmix.InputError, match="fade as the sun or a lamp does"):
        run(pixels * peak * light / light.max(), library)


def test_a_poor_fit_alone_is_no_sign_of_radiance():
    _, pixels, library = powders()
    assert_on_simplex(run(pixels, library[:1] * (1 + 0.5 * np.sin(WAVELENGTHS / 90))).abundances.values, 1e-6)


def test_eight_bit_values_need_a_scale():
    truth, pixels, library = powders()
    counts = np.round(255 * pixels).astype(np.uint8)
    with pytest.raises(unmix.InputError, match="8-bit"):
        run(counts, library)
    np.testing.assert_allclose(run(counts, library, cube_scale=255).abundances, truth, atol=0.03)


def test_spectra_from_the_scene_do_not_vouch_for_its_scale():
    cube = xr.DataArray(1e4 * powders()[1], dims=("y", "x", "band"))
    assert "scale itself, which was inferred" in unmix.unmix_cube(cube, extract=3, mixing="intimate").unmix_notes


def test_masses_stay_with_their_spectra_when_one_is_set_aside():
    truth, pixels, library = powders()
    columns = {"density": ["9", "2", "3", "5"], "grain size": ["10"] * 4}
    gappy = unmix.Library(np.vstack([np.where(np.arange(40) < 25, np.nan, 0.2), library]), metadata=columns)
    masses = truth * [2, 3, 5]
    np.testing.assert_allclose(
        run(pixels, gappy).abundances[..., 1:], masses / masses.sum(-1, keepdims=True), atol=1e-4
    )


def test_grain_columns_may_mix_their_units():
    sizes = ["45µm-75µm", "500 um to 1 mm", "0.5–1 mm", "~50", "<45", "2 millimetres"]
    columns = {"grain radius": sizes, "density": ["2.65 g/cm3", "2650 kg/m3", "2650", "2,65", "2.65 g cm-3", "2.65"]}
    library = unmix.Library(np.ones((6, 3)), metadata=columns)
    assert grain_columns(library) == {"grain size": "grain radius", "density": "density"}
    np.testing.assert_allclose(column_values(library, "grain radius"), [60, 750, 750, 50, 22.5, 2000])
    np.testing.assert_allclose(column_values(library, "density"), 2.65)


def test_geometry_needs_intimate_mixing_and_real_angles(command, pair):
    assert "--mixing intimate" in command(*pair, "--geometry", "45,10")[2]
    assert command(*pair, "--mixing", "intimate", "--geometry", "90,0")[0] == 2


def test_only_areas_are_given_in_square_kilometres(command, pair, tmp_path):
    for options, word in (([], "area"), (["--normalize", "brightness"], "signal")):
        _, out, _ = command(*pair, "-o", word, *options)
        report, summary = (tmp_path / word / "report.html").read_text(encoding="utf-8"), read_summary(word)
        assert summary["fractions_of"] == word and summary["cover"][0]["area_km2"] > 0
        assert ("km²" in out) == ("km²" in report) == (word == "area")
        assert ("shares of each pixel's signal" in out) == (word == "signal")


def test_notes_say_what_the_model_really_does(pair, tmp_path):
    def notes(**options):
        return notes_of(unmix.unmix_file(*pair, tmp_path / "out", dry_run=True, **options))

    assert "--shade finds almost none" in notes(shade=True, normalize="brightness")
    assert "--shade finds" not in notes(shade=True)
    assert "bands are weighted by it" in notes(spatial=True)
    assert "bands are weighted by it" not in notes(spatial=True, weighting="variability")


def test_powders_recover_exact_mixtures_without_allowances():
    truth, pixels, library = powders()
    result = run(pixels + np.random.default_rng(1).normal(0, 5e-5, pixels.shape), library, preset="powders")
    np.testing.assert_allclose(result.abundances, truth, atol=2e-3)
    assert "within noise" in result.attrs["unmix_notes"]


@pytest.mark.parametrize("options", [{}, {"draws": 4}])
def test_powders_allow_for_finer_grains_and_brightness(options):
    truth = powders()[0]
    finer = 1 / (1 + 0.5 * (1 / ALBEDO - 1))
    pixels = hapke(0.97 * truth @ np.vstack([finer[:2], ALBEDO[2]]))
    plain, allowed = (run(pixels, hapke(ALBEDO), **each) for each in ({}, {"preset": "powders", **options}))
    assert np.abs(allowed.abundances - truth).mean() < 0.004 < 0.02 < np.abs(plain.abundances - truth).mean()
    assert allowed.rsnr_db.min() > 45 > plain.rsnr_db.median()


def test_powders_do_not_depend_on_the_order_of_bands(tmp_path):
    truth, _, spectra = powders()
    pixels = hapke(truth @ ALBEDO**0.8) * np.linspace(0.9, 1, 40)
    results = []
    for name, order in (("sorted", np.arange(40)), ("shuffled", np.random.default_rng(0).permutation(40))):
        cube = write_tiff(tmp_path / f"{name}.tif", pixels[..., order], WAVELENGTHS[order])
        library = unmix.Library(spectra, wavelength_nm=WAVELENGTHS)
        unmix.unmix_file(cube, library, tmp_path / name, preset="powders", no_report=True)
        results.append(read_raster(tmp_path / name / "abundances.tif"))
    np.testing.assert_allclose(*results, atol=1e-6)


@pytest.mark.parametrize(("name", "most"), [("relab_abo", 0.020), ("mars_analog", 0.063), ("relab_tjm", 0.085)])
def test_prepared_powders(data, tmp_path, name, most):
    folder = data / "scenes" / name
    options = {"preset": "powders", "truth": folder / "truth.tif", "no_report": True}
    assert unmix.unmix_file(folder / "cube.tif", folder / "library.csv", tmp_path, **options)["truth"]["mae"] < most
