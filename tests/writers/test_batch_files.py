"""A batch's cover.csv and cover.html."""

import csv
import json
import re
from urllib.parse import unquote

import numpy as np
import pytest
from scenes import WAVELENGTHS, make_scene, read_raster, write_library, write_tiff

from unmix.running import stages
from unmix.running.batch import batch_folders

SCENE = make_scene()
CUBES = ["b_2021-09-01.tif", "a #1_2021-03-01.tif", "c_2021-04-01.tif", "undated.tif"]


@pytest.fixture
def batch(tmp_path, command, monkeypatch):
    for number, name in enumerate(CUBES):
        pixels = SCENE.pixels.astype(np.float32)
        pixels[: 3 * number] = np.nan
        write_tiff(tmp_path / name, pixels, WAVELENGTHS)
    write_library(tmp_path / "library.csv", SCENE.spectra, classes=["tree", "<script>", "date", "tree"])
    # Drawing real reports would take most of these tests' time.
    monkeypatch.setattr(stages.Run, "_write_report", lambda *given: (given[-1] / "report.html").touch())
    return lambda *options, also=(): command(*CUBES, *also, "library.csv", *options)


def rows_of(folder):
    with (folder / "unmixed/cover.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_the_table_has_every_cube_in_order_of_time(batch, tmp_path):
    assert batch(also=["lost_2021-05-05.tif"])[0] == 1
    rows = rows_of(tmp_path)
    assert [row["date"] for row in rows] == ["2021-03-01", "2021-04-01", "2021-05-05", "2021-09-01", ""]
    failed = rows.pop(2)
    assert (failed["status"], failed["cover_tree"]) == ("failed", "") and "lost" in failed["error"]
    for row in rows:
        tree = read_raster(tmp_path / "unmixed" / row["folder"] / "abundances.tif")[..., 0]
        assert float(row["cover_tree"]) == pytest.approx(np.nanmean(tree))
        assert float(row["area_km2_tree"]) == pytest.approx(np.nansum(tree) * 0.03**2)
        assert float(row["valid_share"]) == np.isfinite(tree).mean()
        assert float(row["median_rmse"]) == pytest.approx(0.002, rel=0.15)


def test_the_page_plots_by_time_and_links_to_the_reports(batch, tmp_path):
    assert batch()[2].count("compared in") == 1
    page = (tmp_path / "unmixed/cover.html").read_text()
    links = set(re.findall(r'href="([^"]*)"', page))
    assert len(links) == 4 and all(
        "#" not in link and (tmp_path / "unmixed" / unquote(link)).exists() for link in links
    )
    assert "<script" not in page and "&lt;script&gt;" in page
    points, colour = re.search(r'<polyline points="([^"]*)" fill="none" stroke="([^"]*)"', page).groups()
    x, y = np.array([point.split(",") for point in points.split()], dtype=float).T
    assert (x[1] - x[0]) / (x[2] - x[0]) == pytest.approx(31 / 184, abs=0.001)
    heights, percents = np.array(re.findall(r'<path d="M48 ([\d.]+)H.*?>([\d.]+)%<', page), dtype=float)[::-1].T
    covers = [100 * float(row["cover_tree"]) for row in rows_of(tmp_path)[:3]]
    np.testing.assert_allclose(np.interp(y, heights, percents), covers, atol=0.05)
    assert colour == json.loads((tmp_path / "unmixed/undated/summary.json").read_text())["cover"][0]["colour"]


def test_shares_of_signal_have_no_area(batch, tmp_path):
    batch("--normalize", "brightness")
    row = rows_of(tmp_path)[0]
    assert row["fractions_of"] == "signal" and not any(title.startswith("area") for title in row)


def test_skipped_results_without_dates_or_colours_are_filled_in(batch, tmp_path):
    batch()
    rows, page = rows_of(tmp_path), (tmp_path / "unmixed/cover.html").read_text()
    for path in tmp_path.glob("unmixed/*/summary.json"):
        summary = json.loads(path.read_text())
        del summary["acquired"], summary["fractions_of"]
        for band in summary["cover"]:
            del band["colour"]
        path.write_text(json.dumps(summary))
    assert batch("--resume")[0] == 0
    assert rows_of(tmp_path) == [row | {"status": "skipped"} for row in rows]
    assert (tmp_path / "unmixed/cover.html").read_text() == page


def test_only_files_as_unmix_wrote_them_are_replaced(batch, tmp_path):
    table, page = tmp_path / "unmixed/cover.csv", tmp_path / "unmixed/cover.html"
    assert batch("--dry-run")[0] == 0 and not table.parent.exists()
    table.parent.mkdir()
    page.write_text("mine")
    batch()
    first = table.read_text()
    assert batch()[0] == 1 and table.read_text() == first
    table.write_text(edited := first + "my remark\n")
    code, _, messages = batch("--overwrite")
    assert code == 0 and messages.count("left alone") == 2
    assert (table.read_text(), page.read_text()) == (edited, "mine")


def test_secrets_of_addresses_are_kept_out(batch, tmp_path):
    # No reader takes this scheme, so nothing is contacted.
    _, printed, messages = batch("--json", also=["nowhere://me:SECRET@127.0.0.1/a.tif?token=SECRET"])
    written = "".join(path.read_text() for path in tmp_path.glob("unmixed/cover.*"))
    assert "127.0.0.1/a.tif" in written and "SECRET" not in written + printed + messages
    cubes = [f"https://me:SECRET@127.0.0.1:9/{month}/scene.tif?sig=a/SECRET.b" for month in ("may", "june")]
    assert [folder.name for folder in batch_folders(cubes, tmp_path).values()] == ["may_scene", "june_scene"]
