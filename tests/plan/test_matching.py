import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio import warp
from scenes import WAVELENGTHS, make_scene, notes_of, read_bands, read_raster, smooth_spectra, write_library, write_tiff
from scipy.integrate import quad

import unmix
from unmix.plan.matching.resampling import spectral_response
from unmix.plan.outputs.pixel_areas import measure_pixel_areas
from unmix.readers.cubes.cube import Grid
from unmix.readers.cubes.wavelength_file import read_wavelength_file

SCENE = make_scene()


@pytest.fixture
def run(tmp_path):
    def run(
        pixels=SCENE.pixels, spectra=SCENE.spectra, cube_nm=WAVELENGTHS, library_nm=WAVELENGTHS, profile=None, **options
    ):
        cube = write_tiff(tmp_path / "cube.tif", pixels, cube_nm, **profile or {})
        library = write_library(tmp_path / "library.csv", spectra, library_nm)
        summary = unmix.unmix_file(cube, library, tmp_path / "out", overwrite=True, no_report=True, **options)
        return summary, read_raster(tmp_path / "out/abundances.tif")

    return run


def assert_solved_on(abundances, bands=slice(None), tolerance=1e-6):
    np.testing.assert_allclose(
        abundances, unmix.solve(SCENE.spectra[:, bands], SCENE.pixels[..., bands]).abundances, atol=tolerance
    )


def test_resampling_agrees_with_gaussian_integration():
    def curve(nm):
        return 0.4 + 0.1 * np.sin(nm / 9) - 0.2 * np.exp(-(((nm - 700) / 6) ** 2))

    library_nm = np.concatenate([np.arange(400, 702, 0.5), np.arange(702, 1000, 1.0)])
    centres, widths = np.array([905.3, 500, 697.2, 710, 902]), np.array([12, 8, 10, 30, 7.0])
    expected = [
        quad(
            lambda nm, c=c, s=s: curve(nm) * np.exp(-0.5 * ((nm - c) / s) ** 2) / (s * np.sqrt(2 * np.pi)),
            c - 8 * s,
            c + 8 * s,
        )[0]
        for c, s in zip(centres, widths / 2.354820045, strict=True)
    ]
    np.testing.assert_allclose(
        spectral_response(centres, widths, library_nm, None).weights.apply(curve(library_nm)), expected, atol=2e-4
    )


def test_a_coarser_library_is_interpolated_but_not_across_gaps_or_ends():
    library_nm = np.concatenate([np.arange(500, 1300, 20.0), np.arange(1500, 2000, 20.0)])
    centres = np.arange(405, 2100, 10.0)
    weights = spectral_response(centres, None, library_nm, None).weights
    inside = ((centres > 500) & (centres < 1280)) | ((centres > 1500) & (centres < 1980))
    np.testing.assert_allclose(
        weights.apply(np.sqrt(library_nm)), np.where(inside, np.interp(centres, library_nm, np.sqrt(library_nm)), 0)
    )


def test_unsorted_and_overlapping_bands(run):
    cube_nm = np.concatenate([np.arange(420, 1000, 8.0), np.arange(903, 2400, 12.0)])
    scene, library_nm = make_scene(wavelengths=cube_nm), np.random.default_rng(0).permutation(np.arange(350.0, 2501))
    summary, abundances = run(scene.pixels, smooth_spectra(4, library_nm), cube_nm, library_nm)
    assert summary["decisions"]["bands_used"] == len(cube_nm) and "Gaussian" in notes_of(summary)
    np.testing.assert_allclose(abundances, scene.truth, atol=0.025)


@pytest.mark.parametrize("cube_scale", [1, 100, 1000, 10000])
@pytest.mark.parametrize("library_scale", [1, 100, 1000, 10000])
def test_undeclared_scales_are_inferred(run, cube_scale, library_scale):
    pixels = SCENE.pixels.copy()
    pixels[0, 0] *= 60  # glint must not sway it
    summary, abundances = run(pixels * cube_scale, SCENE.spectra * library_scale)
    assert (summary["decisions"]["cube_scale"], summary["decisions"]["library_scale"]) == (cube_scale, library_scale)
    np.testing.assert_allclose(abundances[1:], SCENE.truth[1:], atol=0.05)


@pytest.mark.parametrize("unit", [1, 10000])
def test_a_dark_scene_is_not_taken_for_another_scale(run, unit):
    spectra = SCENE.spectra * [[0.04], [1], [1], [1]]
    _, abundances = run(unit * (0.05 * SCENE.pixels + 0.95 * spectra[0]), unit * spectra)
    assert abundances[..., 0].min() > 0.9


def test_a_declared_scale_is_used_once_and_an_option_beats_it(run):
    assert_solved_on(run(SCENE.pixels * 5000, profile={"scale": 5000})[1])
    assert_solved_on(run(SCENE.pixels * 5000, SCENE.spectra * 5000, profile={"scale": 5000})[1])
    assert_solved_on(
        run(SCENE.pixels * 77, SCENE.spectra * 3, profile={"scale": 5000}, cube_scale=77, library_scale=3)[1]
    )
    summary, _ = run(cube_scale=100, library_scale=1)
    assert "fits this scene poorly" in notes_of(summary) and "--cube-scale" in notes_of(summary)


def test_dead_and_excluded_bands_are_dropped_with_reasons(run):
    pixels = SCENE.pixels.copy()
    pixels[..., 3], pixels[..., 4], pixels[..., 9], pixels[..., 10] = -9999, np.nan, 0, -0.01
    summary, abundances = run(pixels, exclude="1340-1445")
    dropped = {"excluded by --exclude": [20, 21], "no data": [4, 5], "the same value in every pixel": [10, 11]}
    assert summary["decisions"]["bands_dropped"] == dropped
    assert_solved_on(abundances, np.delete(np.arange(40), [3, 4, 9, 10, 19, 20]))


def test_pixels_are_counted_by_cause_and_a_few_missing_bands_are_forgiven(run, tmp_path):
    pixels = SCENE.pixels.copy()
    pixels[0, :6] = np.array([-5, np.nan, np.inf, 0, 0.25, -3.4e38])[:, None]
    pixels[1, 0, :20] = -5
    pixels[2, :3, 7] = -5, np.nan, -9999
    summary, abundances = run(pixels, nodata=-5)
    assert summary["pixels"]["nodata_by_cause"] == {
        "declared": 1,
        "non_finite": 2,
        "fill": 3,
        "too_few_bands": 1,
        "masked": 0,
    }
    assert np.isnan(abundances[0, :6]).all() and np.isnan(abundances[1, 0]).all()
    rest = np.arange(40) != 7
    np.testing.assert_allclose(
        abundances[2, :3], unmix.solve(SCENE.spectra[:, rest], pixels[2, :3][:, rest]).abundances, atol=1e-6
    )
    diagnostics = read_bands(tmp_path / "out/diagnostics.tif")
    assert diagnostics["status"][2, :4].tolist() == [2, 2, 2, 0] and diagnostics["rsnr_db"][2].min() > 35


def test_nodata_zero_spares_pixels_with_a_true_zero(run):
    pixels = SCENE.pixels.copy()
    pixels[0, 0], pixels[0, 1, 2] = 0, 0
    summary, _ = run(pixels, profile={"nodata": 0})
    assert (summary["pixels"]["nodata_by_cause"]["declared"], summary["pixels"]["valid"]) == (1, 119)


def test_a_single_valid_pixel_in_a_large_scene_is_found(run):
    pixels = np.full((300, 200, 40), np.nan, dtype=np.float32)
    pixels[299, 7] = SCENE.pixels[0, 0]
    assert run(pixels)[0]["pixels"]["valid"] == 1


def test_deleted_channels(run):
    wavelengths = np.arange(400.0, 1400, 10)
    scene = make_scene(wavelengths=wavelengths)
    spectra = np.vstack([scene.spectra, scene.spectra[:1]])
    spectra[0, 30:32], spectra[1:, 90:], spectra[4, :50] = -1.23e34, -1.23e34, -1.23e34
    summary, abundances = run(scene.pixels, spectra, wavelengths, wavelengths)
    assert summary["decisions"]["spectra_set_aside"] == ["m4"]
    assert summary["decisions"]["bands_dropped"] == {"missing in the library": list(range(91, 101))}
    assert not abundances[..., 4].any()
    np.testing.assert_allclose(abundances[..., :4], scene.truth, atol=0.05)


@pytest.mark.parametrize("line", ["{nm}", "{index} {um} 0.01", "{index},{nm}", "B{index}\t{nm}\t9"])
def test_wavelengths_from_a_file(run, tmp_path, line):
    lines = [line.format(index=index + 1, nm=nm, um=nm / 1000) for index, nm in enumerate(WAVELENGTHS[::-1])]
    (tmp_path / "bands.txt").write_text("\n".join(["centre wavelengths", *lines]))
    assert_solved_on(run(SCENE.pixels[..., ::-1], cube_nm=None, wavelengths=tmp_path / "bands.txt")[1])


@pytest.mark.parametrize(
    ("text", "fwhm"),
    [
        ("fwhm,wavelength,band\n9,400,1\n8,500,2\n7,600,3", [9, 8, 7]),
        ("Name;Width;Centre\nblue;9;400\ngreen;8;500\nred;7;600", [9, 8, 7]),
        ("FWHM,0.009,0.008,0.007\nWavelength (um),0.4,0.5,0.6", [9, 8, 7]),
        ("wavelength,gain\n400,1\n500,1\n600,1", None),
    ],
)
def test_titles_say_which_column_of_a_wavelength_file_is_which(tmp_path, text, fwhm):
    (tmp_path / "bands.csv").write_text(text)
    found = read_wavelength_file(str(tmp_path / "bands.csv"), 3)
    np.testing.assert_allclose(found.centre_nm, [400, 500, 600])
    assert (None if found.fwhm_nm is None else found.fwhm_nm.round(6).tolist()) == fwhm


def test_a_dry_run_explains_and_writes_nothing(command, pair, tmp_path):
    code, out, _ = command(*pair, "--dry-run", "--exclude", "1340-1445")
    assert code == 0 and not (tmp_path / "cube_unmixed").exists()
    assert all(words in out for words in ("38 used", "20-21 (excluded", "cube 1, library 1", "m0, m1", "MB"))


@pytest.mark.parametrize(
    ("crs", "transform", "shape", "km2"),
    [
        ("EPSG:4326", Affine(1, 0, -180, 0, -1, 90), (180, 360), 510_065_622),  # the WGS 84 ellipsoid
        ("EPSG:32633", Affine(30, 0, 4e5, 0, -30, 58e5) @ Affine.rotation(40), (100, 100), 9),
        ("EPSG:2229", Affine(100, 0, 6.5e6, 0, -100, 1.85e6), (100, 100), 3.048**2),  # feet
        ("EPSG:3857", Affine(10, 0, 0, 0, -10, 8_400_238), (100, 100), 0.2508),  # Mercator at 60° north
    ],
)
def test_areas(crs, transform, shape, km2):
    grid = Grid(*shape, transform, rasterio.CRS.from_user_input(crs).to_wkt())
    assert measure_pixel_areas(grid).within(grid.window).sum() / 1e6 == pytest.approx(km2, rel=5e-4)


def test_a_tall_mercator_grid_has_the_area_of_its_zone_of_the_ellipsoid():
    (right,), (top,) = warp.transform("EPSG:4326", "EPSG:3857", [1], [70])
    grid = Grid(700, 10, Affine(right / 10, 0, 0, 0, -top / 700, top), rasterio.CRS.from_epsg(3857).to_wkt())
    eccentricity, polar_radius = 0.0818191908, 6_356_752.314
    sine = eccentricity * np.sin(np.radians(70))
    zone = np.radians(1) * polar_radius**2 * (sine / (1 - sine**2) + np.arctanh(sine)) / (2 * eccentricity)
    assert measure_pixel_areas(grid).within(grid.window).sum() == pytest.approx(zone, rel=1e-4)


BERLIN = "scenes/berlin/library_berlin.sli"


def unmix_real(data, folder, cube, library):
    return unmix.unmix_file(next(data.glob(f"files/{cube}")), next(data.glob(library)), folder, no_report=True)


@pytest.mark.parametrize(
    ("cube", "library", "rsnr_db", "holds"),
    [
        (
            "enmap/*96_96.tif",
            BERLIN,
            28,
            lambda s: s["decisions"]["bands_dropped"]["flagged bad in the file"] == list(range(130, 136)),
        ),
        (
            "emit/*unmix_ex",
            "files/emit/convex*",
            31,
            lambda s: (s["decisions"]["bands_used"], s["inputs"]["library"]["bands"]) == (244, 285),
        ),
        ("emit/*unmix_ex", "files/emit/basic*", 14, lambda s: s["decisions"]["library_scale"] == 10000),
        ("berlin_244/*.bsq", "files/berlin_244/*.sli", 21, lambda s: s["decisions"]["cube_scale"] == 10000),
        ("neon/ex.h5", BERLIN, 25, lambda s: rasterio.CRS.from_wkt(s["inputs"]["cube"]["crs"]).to_epsg() == 32611),
    ],
)
def test_real_pairs_with_known_answers(data, tmp_path, cube, library, rsnr_db, holds):
    summary = unmix_real(data, tmp_path, cube, library)
    assert summary["diagnostics"]["rsnr_db"]["median"] == pytest.approx(rsnr_db, abs=3)
    assert holds(summary) and summary["pixels"]["nodata"] == 0
    assert not any(note["topic"] == "fit" for note in summary["notes"])


def test_real_aviris_crops(data, tmp_path):
    summary = unmix_real(data, tmp_path / "a", "aviris_ng/*550-560.img", "files/libraries/s06*.sli")
    assert summary["pixels"]["nodata_by_cause"]["fill"] == 60 and summary["decisions"]["bands_used"] > 330
    with rasterio.open(tmp_path / "a/abundances.tif") as ours, rasterio.open(summary["inputs"]["cube"]["path"]) as cube:
        assert ours.transform.b and ours.transform.almost_equals(cube.transform)
    with pytest.raises(unmix.InputError, match="no pixel is valid"):
        unmix_real(data, tmp_path / "b", "aviris_ng/*10-20.img", BERLIN)
    assert "looks like radiance" in notes_of(unmix_real(data, tmp_path / "c", "aviris_ng/*rdn*7010", BERLIN))
