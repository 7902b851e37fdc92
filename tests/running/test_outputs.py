import base64
import io
import re
import shlex
from html.parser import HTMLParser

import numpy as np
import pytest
import rasterio
from PIL import Image
from references import assert_on_simplex
from rio_cogeo.cogeo import cog_validate
from scenes import WAVELENGTHS, make_scene, notes_of, read_raster, write_library, write_pair, write_tiff

import unmix

AWKWARD_NAMES = ["<script>alert(1)</script>", "$x^{$ & [/red]", "土壌", "{{ 7 * 7 }}"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self.text = set(), {}, ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            found = dict(attributes)
            self.images[found["alt"]] = Image.open(io.BytesIO(base64.b64decode(found["src"].partition(",")[2])))

    def handle_data(self, text):
        self.text += text


def test_the_report_is_one_file_in_which_names_stay_text(command, tmp_path):
    scene = make_scene()
    scene.pixels[:2] = np.nan
    cube = write_tiff(tmp_path / "my cube.tif", scene.pixels, WAVELENGTHS)
    library = write_library(
        tmp_path / "library.csv", np.vstack([scene.spectra, 0.9 * scene.spectra[:1]]), classes=[*AWKWARD_NAMES, "twin"]
    )
    truth = write_tiff(tmp_path / "truth.tif", scene.truth, descriptions=AWKWARD_NAMES)
    code, out, _ = command(cube, library, "-o", "out", "--truth", truth, "--draws", "3", "--exclude", "1340-1445")
    page = Page(tmp_path / "out/report.html")
    assert code == 0 and not page.tags & {"link", "iframe"}
    assert (tmp_path / "out/report.html").read_text("utf-8").count("<script") == 2  # the viewer and its data
    assert all(name in page.text and name in out for name in AWKWARD_NAMES)
    assert all(
        words in page.text
        for words in ("explains this scene very well", "Uncertainty", "m4 (twin)", "Against the truth", "dropped bands")
    )
    np.testing.assert_array_equal(
        np.array(page.images["Map: Dominant material"].convert("RGBA"))[..., 3] == 0, np.isnan(scene.pixels[..., 0])
    )

    first = read_raster(tmp_path / "out/abundances.tif")
    assert command(*shlex.split(re.search(r"^unmix '.*", page.text, re.MULTILINE)[0])[1:], "--overwrite")[0] == 0
    np.testing.assert_array_equal(read_raster(tmp_path / "out/abundances.tif"), first)


def test_a_long_scene_is_thinned_and_folded_and_has_no_area_without_a_crs(tmp_path):
    summary = unmix.unmix_file(*write_pair(tmp_path, make_scene(5000, 9), crs=None, transform=None), tmp_path / "out")
    page = Page(tmp_path / "out/report.html")
    assert summary["cover"][0]["area_km2"] is None and "km²" not in page.text
    assert 1 < np.divide(*page.images["Map: RSNR"].size) < 4


def test_the_rasters_stand_when_the_report_fails(pair, tmp_path, monkeypatch):
    monkeypatch.setattr("unmix.writers.report.plots.rsnr_histogram", lambda *arguments: 1 / 0)
    summary = unmix.unmix_file(*pair, tmp_path / "out")
    assert "report could not be made" in notes_of(summary) and "report.html" not in summary["files"]
    assert_on_simplex(read_raster(tmp_path / "out/abundances.tif"), 1e-6)


def test_cloud_optimised_files_are_valid_and_their_overviews_are_fractions(tmp_path):
    scene = make_scene(530, 520, wavelengths=WAVELENGTHS[::8])
    scene.pixels[:99, :77] = np.nan
    cube, library = write_tiff(tmp_path / "a.tif", scene.pixels), write_library(tmp_path / "a.csv", scene.spectra, None)
    unmix.unmix_file(cube, library, tmp_path / "out", cog=True, no_report=True)
    for name in ("abundances.tif", "diagnostics.tif"):
        assert cog_validate(tmp_path / "out" / name, strict=True)[0]
    np.testing.assert_allclose(
        read_raster(tmp_path / "out/abundances.tif"), unmix.solve(scene.spectra, scene.pixels).abundances, atol=1e-6
    )
    with rasterio.open(tmp_path / "out/abundances.tif", overview_level=0) as raster:
        overview = raster.read().transpose(1, 2, 0)
    assert_on_simplex(overview[~np.isnan(overview[..., 0])], 1e-5)
    with rasterio.open(tmp_path / "out/abundances.tif") as raster:
        assert raster.descriptions[0] == "m0" and float(raster.tags(1)["STATISTICS_MEAN"]) == pytest.approx(
            0.25, abs=0.01
        )
