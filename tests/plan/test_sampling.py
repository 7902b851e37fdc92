import numpy as np
import pytest
import xarray as xr
from planning import cube_of, plan_of
from scenes import make_scene, read_raster, smooth_spectra, write_library, write_tiff

import unmix
from unmix.options import parse_options
from unmix.plan.sampling.sample import sample_pixels
from unmix.readers.cubes.opening import read_scene

NM = np.linspace(420, 2300, 12)
SPECTRA = smooth_spectra(4, NM)
WATER = 0.03 * np.exp(-(NM - 420) / 900) + 0.004
LIBRARY = unmix.Library(SPECTRA, list("abcd"), wavelength_nm=NM)
HEIGHT, WIDTH = 300, 530


def land(height=HEIGHT, width=WIDTH):
    """Return counts of reflectance × 10000."""
    part = make_scene(53, 60, wavelengths=NM).pixels
    return np.tile((part * 10000).astype(np.int16), (height // 53 + 1, width // 60 + 1, 1))[:height, :width]


def flood(counts, where):
    counts[where] = 10000 * WATER + np.random.default_rng(1).normal(0, 4, counts[where].shape)
    return counts


def varied_scene(kind):
    counts = land()
    if kind == "lake":
        flood(counts, np.s_[130:245, 256:370])
    elif kind == "sea":
        flood(counts, np.s_[:, :460])
    elif kind == "bands missing in the middle":
        counts[60:240, :, 3:5] = -9999
    elif kind == "one corner":
        counts[:-9] = counts[:, 11:] = -9999
    return counts


def write_envi(path, counts, interleave):
    counts.transpose({"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]).tofile(path)
    path.with_suffix(".hdr").write_text(
        f"ENVI\nlines = {HEIGHT}\nsamples = {WIDTH}\nbands = {len(NM)}\ndata type = 2\ninterleave = {interleave}\n"
        f"byte order = 0\nwavelength = {{{', '.join(map(str, NM))}}}\n"
    )
    return path


@pytest.mark.parametrize("kind", ["lake", "sea", "bands missing in the middle", "one corner"])
def test_no_layout_changes_the_sample_or_the_plan(kind, tmp_path):
    counts, random = varied_scene(kind), np.random.default_rng(0)
    files = [
        write_tiff(tmp_path / "strips.tif", counts, NM),
        write_tiff(tmp_path / "planes.tif", counts, NM, interleave="band"),
        write_tiff(tmp_path / "tiles.tif", counts, NM, tiled=True, blockxsize=128, blockysize=208),
        *(write_envi(tmp_path / f"{order}.img", counts, order) for order in ("bsq", "bil", "bip")),
    ]
    cubes = [read_scene(file, parse_options({})) for file in files]
    cubes += [cube_of(counts, tuple(random.integers(20, 700, 2).tolist())) for _ in range(3)]
    expected = sample_pixels(cubes[0], None, 500, seed=3)
    np.testing.assert_array_equal(expected.stored, counts[expected.rows, expected.cols])
    assert len(expected.rows) == (99 if kind == "one corner" else 500)
    for index, cube in enumerate(cubes):
        np.testing.assert_equal(sample_pixels(cube, None, 500, seed=3, workers=1 + index % 3), expected)
        match = plan_of(cube, LIBRARY).match
        assert (match.cube_scale, match.library_scale, match.dropped_bands) == (10000, 1, {})


@pytest.mark.parametrize("options", [{}, {"shade": True}, {"normalize": "brightness"}])
@pytest.mark.parametrize("water_in_library", [False, True])
@pytest.mark.parametrize("library_scale", [1, 100, 10000])
def test_water_on_most_of_a_scene_does_not_set_the_scale(library_scale, water_in_library, options):
    spectra = np.vstack([SPECTRA, WATER]) if water_in_library else SPECTRA
    library = unmix.Library(spectra * library_scale, wavelength_nm=NM)
    for water_columns in (8, 55, 90):
        cube = cube_of(flood(land(40, 100), np.s_[:, :water_columns]))
        match = plan_of(cube, library, **options).match
        assert (match.cube_scale, match.library_scale) == (10000, library_scale)


@pytest.mark.parametrize("scale", [1, 100, 1000, 10000])
def test_cloud_and_glint_do_not_set_the_scale(scale):
    pixels = land(40, 100) / 10000
    pixels[:, :10], pixels[:, 10:14] = 0.9 - NM / 6000, 2.2 - NM / 6000
    assert plan_of(cube_of(pixels * scale), LIBRARY).match.cube_scale == scale


def test_a_band_is_not_dropped_for_being_absent_from_the_first_sample():
    counts = land(1024, 1024)
    first = sample_pixels(cube_of(counts, (256, 256)), None, 1024)
    for row, col in set(zip(first.rows // 256 * 256, first.cols // 256 * 256, strict=True)):
        counts[row : row + 256, col : col + 256, 5] = -9999
    assert not plan_of(cube_of(counts, (256, 256)), LIBRARY).match.dropped_bands


def test_only_the_inside_of_a_small_mask_is_sampled_and_read(tmp_path):
    keep = np.zeros((HEIGHT, WIDTH, 1), np.uint8)
    keep[280:285, 520:526] = 1
    counts = flood(land(), keep[..., 0] == 0)
    cube = cube_of(counts, (128, 128))
    plan = plan_of(cube, LIBRARY, mask=write_tiff(tmp_path / "mask.tif", keep))
    sample = sample_pixels(cube, plan.mask, 1000)
    assert plan.match.cube_scale == 10000 and len(sample.rows) == 30 and keep[sample.rows, sample.cols].all()
    assert all(keep[window.slices].any() for window in cube.source.windows)


@pytest.mark.parametrize(("block_shape", "most_blocks"), [((1, 20000), 320), ((256, 256), 80), ((512, 512), 80)])
def test_a_large_sample_of_a_huge_scene_is_spread_and_decodes_few_blocks_once(block_shape, most_blocks):
    cube = cube_of(np.broadcast_to(np.arange(12, dtype=np.int16), (20000, 20000, 12)), block_shape)
    sample = sample_pixels(cube, None, 20000, seed=1)
    assert len(set(zip(sample.rows, sample.cols, strict=True))) == 20000
    blocks = [(window.row // block_shape[0], window.col // block_shape[1]) for window in cube.source.windows]
    assert len(set(blocks)) == len(blocks) <= 1.1 * most_blocks
    ninths = np.histogram2d(sample.rows, sample.cols, 3, [(0, 20000)] * 2)[0]
    assert ninths.min() > 0.6 * ninths.mean()
    assert not np.array_equal(sample_pixels(cube, None, 20000, seed=2).cols, sample.cols)


@pytest.mark.parametrize("first_date", ["flooded", "lacks bands", "empty"])
def test_an_odd_first_date_and_the_chunks_change_no_other_date(first_date, tmp_path):
    dates = np.stack([land(30, 40)] * 3)
    if first_date == "flooded":
        flood(dates, 0)
    else:
        dates[0, ..., slice(3, 5) if first_date == "lacks bands" else slice(None)] = -9999
    expected = unmix.solve(SPECTRA, dates[1] / 10000).abundances
    cube = xr.DataArray(dates, dims=("time", "y", "x", "band"))
    for chunks in ({"time": 1, "y": 16}, {"x": 25, "band": 5}):
        found = unmix.unmix_cube(cube.chunk(chunks), LIBRARY).abundances.transpose(..., "endmember")
        np.testing.assert_allclose(found[1:], [expected] * 2, atol=1e-5)
    assert "Noise is about" in unmix.unmix_cube(cube, LIBRARY, spatial=True).unmix_notes


def test_a_tiled_file_and_any_chunks_give_the_true_fractions_beside_a_lake(tmp_path):
    counts = flood(land(48, 48), np.s_[16:32, 16:32])
    counts[:16, :16, 7] = -9999
    cube = write_tiff(tmp_path / "cube.tif", counts, NM, tiled=True, blockxsize=16, blockysize=16)
    library = write_library(tmp_path / "library.csv", SPECTRA, NM)
    unmix.unmix_file(cube, library, tmp_path / "out", no_report=True)
    from_file = read_raster(tmp_path / "out/abundances.tif")
    np.testing.assert_allclose(from_file[32:], unmix.solve(SPECTRA, counts[32:] / 10000).abundances, atol=1e-5)
    for side in (16, 21, 48):
        chunked = xr.DataArray(counts, dims=("y", "x", "band")).chunk(y=side, x=side)
        np.testing.assert_array_equal(unmix.unmix_cube(chunked, library).abundances.transpose("y", "x", ...), from_file)
