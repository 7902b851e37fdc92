"""The page's marks, outlines and plots agree with the scene, and it stays small."""

import base64
import io
import re

import numpy as np
import pytest
from PIL import Image
from scenes import WAVELENGTHS, make_scene, smooth_spectra, write_library, write_pair, write_tiff

import unmix
from unmix.writers.report import maps, overlays, page, plots
from unmix.writers.report.band_axis import BandAxis


def marks_on(text, name):
    """Return the left and top of each mark on a map, as shares of its size."""
    figure = text.split(f'data-name="{name}"')[1].split("</figure>")[0]
    return np.array(re.findall(r"left: ([\d.]+)%; top: ([\d.]+)%", figure), dtype=float) / 100


@pytest.mark.parametrize("shape", [(7, 9), (300, 7), (5, 203)])
def test_a_mark_lies_on_its_pixel_however_the_map_is_folded(shape):
    numbers = np.arange(np.prod(shape), dtype=float).reshape(shape)
    sheet = maps.folded(numbers)
    for row, col in np.random.default_rng(0).integers(shape, size=(30, 2)):
        mark = overlays.mark_at(shape, row, col, "#000")
        assert sheet[int(mark.top / 100 * sheet.shape[0]), int(mark.left / 100 * sheet.shape[1])] == numbers[row, col]


def test_the_outline_of_a_ragged_patch_is_bounded():
    assert 0 < len(overlays.outline(np.random.default_rng(0).random((499, 500)) < 0.02)) < 60_000


def test_a_missing_material_is_outlined_with_its_residual(tmp_path, monkeypatch):
    scene, stranger = make_scene(40, 50), smooth_spectra(1, seed=9)[0]
    scene.pixels[5:15, 20:36] = stranger
    patches, draw = [], plots.patch_plot
    monkeypatch.setattr(plots, "patch_plot", lambda *arguments: patches.append(arguments[1]) or draw(*arguments))
    tiled = {"tiled": True, "blockxsize": 16, "blockysize": 16}
    unmix.unmix_file(*write_pair(tmp_path, scene, **tiled), tmp_path / "out", solver="fcls")

    text = (tmp_path / "out/report.html").read_text("utf-8")
    assert 'd="M20 5H36M20 15H36M20 5V15M36 5V15"' in text and "Patch A: about 160 pixels" in text
    fitted = unmix.solve(scene.spectra, stranger, solver="fcls").abundances @ scene.spectra
    np.testing.assert_allclose(patches[0].observed - patches[0].fitted, stranger - fitted, atol=1e-5)


def test_marked_places_are_shown_within_the_bounds(tmp_path):
    scene, labels = make_scene(20, 30), np.zeros((20, 30, 1), dtype=np.uint8)
    labels[6, 12], labels[15, 25], labels[1, 1] = 1, 2, 3
    cube, places = write_tiff(tmp_path / "a.tif", scene.pixels, WAVELENGTHS), write_tiff(tmp_path / "b.tif", labels)
    # The bounds hold rows 4 to 19 and columns 10 to 29.
    unmix.unmix_file(cube, places, tmp_path / "out", bounds=(400_300, 5_799_400, 400_900, 5_799_880))
    text = (tmp_path / "out/report.html").read_text("utf-8")
    found = marks_on(text, "Places of the endmembers") * (20, 16)
    np.testing.assert_allclose(found, [[2.5, 2.5], [15.5, 11.5]], atol=0.01)
    assert "2 of 3 places are shown" in text


def test_extracted_endmembers_are_shown_with_their_names_and_the_fit_for_each_count(tmp_path):
    cube, library = write_pair(tmp_path, make_scene(20, 20, count=3))
    decisions = unmix.unmix_file(cube, None, tmp_path / "out", extract=3, identify=library)["decisions"]["endmembers"]
    text = (tmp_path / "out/report.html").read_text("utf-8")
    assert len(marks_on(text, "Places of the endmembers")) == 3 and "Misfit against the number" in text
    for match in decisions["identified"]:
        assert f'<td>{match["runner_up"]}</td><td class="number">{match["runner_up_angle_deg"]:.1f}°' in text
    assert all(f">{100 * point['rmse']:.3g}%<" in text for point in decisions["extracted"]["fit_by_count"])


def test_the_spectra_that_pruning_kept_are_plotted(tmp_path):
    scene = make_scene(20, 20, count=3)
    library = write_library(tmp_path / "a.csv", np.vstack([smooth_spectra(6, seed=5), scene.spectra]))
    unmix.unmix_file(write_tiff(tmp_path / "a.tif", scene.pixels, WAVELENGTHS), library, tmp_path / "out", prune=True)
    section = (tmp_path / "out/report.html").read_text("utf-8").split("<h2>Endmembers")[1].split("<h2>")[0]
    assert re.findall(r"</i>(m\d)</li>", section) == ["m6", "m7", "m8"] and "data-name" not in section


def test_maps_are_thinned_until_the_page_is_small_enough(tmp_path, monkeypatch):
    scene = make_scene(150, 150, count=12, wavelengths=WAVELENGTHS[::2])
    library = unmix.Library(scene.spectra, ["n" * 1_000_000, *"abcdefghijk"])
    monkeypatch.setattr(page, "_MOST_BYTES", 700_000)
    unmix.unmix_file(write_tiff(tmp_path / "a.tif", scene.pixels), library, tmp_path / "out")
    text = (tmp_path / "out/report.html").read_text("utf-8")
    assert len(text.encode()) <= 700_000 and "Maps of abundances show one pixel in" in text


def test_a_plot_of_many_noisy_spectra_is_small():
    # The page has up to 25 plots of spectra, and they cannot be thinned as maps are.
    spectra, bands = np.random.default_rng(0).random((100, 100)), np.arange(100)
    panels = plots.SpectraPanels(BandAxis("Band", 1.0 * bands, bands), spectra)
    assert len(panels.draw([(spectra, plots.Line("#009E73", width=0.9, alpha=0.35))])) < 85_000


def test_maps_and_bars_take_the_colours_of_the_summary(tmp_path):
    scene = make_scene(count=3)
    scene.pixels[0, :3] = scene.spectra
    library = unmix.Library(scene.spectra, ["water", "tree", "roof"])
    cover = unmix.unmix_file(write_tiff(tmp_path / "a.tif", scene.pixels), library, tmp_path / "out")["cover"]
    text = (tmp_path / "out/report.html").read_text("utf-8")

    def colour_at(name, col):
        encoded = re.search(f'base64,([^"]+)" alt="Map: {name}"', text)[1]
        return "#" + bytes(Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB").getpixel((col, 0))).hex()

    colours = [band["colour"].lower() for band in cover]
    assert [colour_at("Dominant material", col) for col in range(3)] == colours
    assert re.findall(r'class="bar"><i [^>]*--colour: (#\w+)', text.lower()) == colours
    assert (colour_at("water", 0), colour_at("water", 1)) == (colours[0], "#ffffff")


def test_a_spectrum_is_broken_at_a_gap_but_not_where_its_bands_are_further_apart():
    positions = np.r_[400:1000:3, 1000:2500:12].astype(float)[::-1]
    used = np.flatnonzero((positions < 1340) | (positions > 1445))
    x, y = BandAxis("nm", positions, used).curve(positions[used] / 1e4)
    (gap,) = np.flatnonzero(np.isnan(x))
    assert (x[gap - 1], x[gap + 1]) == (1336, 1456)
    np.testing.assert_array_equal(y, x / 1e4)
