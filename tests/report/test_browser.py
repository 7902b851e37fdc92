"""Drives the report in Chromium, and compares what it shows with the rasters."""

import re
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from scenes import WAVELENGTHS, make_scene, read_bands, write_tiff

import unmix

NAMES = ["</script><script>window.ran = 1</script>", "<img src=x onerror='window.ran = 1'>", "<!-- & 水", "soil"]
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture(scope="module")
def result(browser, tmp_path_factory):
    folder, scene = tmp_path_factory.mktemp("report"), make_scene(20, 30)
    scene.pixels[0, 0] = np.nan
    cube = write_tiff(folder / "cube.tif", scene.pixels, WAVELENGTHS)
    unmix.unmix_file(cube, unmix.Library(scene.spectra, NAMES), folder / "out", draws=3)
    return folder / "out"


@contextmanager
def opened(browser, folder, **settings):
    """Open the report, and fail if it asks for anything else or logs an error."""
    with browser.new_context(offline=True, **settings) as context:
        page, faults, address = context.new_page(), [], (folder / "report.html").as_uri()
        page.set_default_timeout(20_000)
        page.on("request", lambda request: request.url == address or faults.append(request.url))
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(address)
        if settings.get("java_script_enabled", True):
            page.wait_for_selector("#hint")
        yield page
        assert not faults


def position(locator, row, col, shape=(20, 30)):
    box = locator.bounding_box()
    return {"x": (col + 0.5) / shape[1] * box["width"], "y": (row + 0.5) / shape[0] * box["height"]}


def checked_pixel(readout, folder):
    """Return the row and column that a readout gives, once its fractions are found to be the raster's largest."""
    row, col = map(int, re.match(r"Row (\d+), column (\d+)", readout.locator("p").inner_text()).groups())
    names, values = (readout.locator(tag).all_text_contents() for tag in ("span", "data"))
    shown = {name: int(value.partition("%")[0]) for name, value in zip(names, values, strict=True) if name != "others"}
    true = {name: 100 * band[row, col] for name, band in read_bands(folder / "abundances.tif").items()}
    assert shown == pytest.approx({name: true[name] for name in shown}, abs=0.501)
    least = min(shown.values()) if len(shown) == 8 else 0
    assert all(percent <= least + 0.501 for name, percent in true.items() if name not in shown)
    return row, col


def test_the_mouse_reads_fractions_and_enlarges_every_map(browser, result):
    with opened(browser, result) as page:
        maps = page.locator("figure .map")
        maps.first.hover(position=position(maps.first, 3, 25))
        assert checked_pixel(page.locator("#tip"), result) == (3, 25)
        name, value = (page.locator(f"#tip {tag}").first.text_content() for tag in ("span", "data"))
        assert value.endswith(f"± {100 * read_bands(result / 'uncertainty.tif')[name][3, 25]:.0f}")
        maps.first.hover(position=position(maps.first, 0, 0))
        assert page.locator("#tip").inner_text() == "No data"

        small, large = maps.nth(2), page.locator("#stage .map")
        small.click()
        assert large.bounding_box()["width"] > 2 * small.bounding_box()["width"]
        assert page.locator("#viewer option").count() == maps.count() == 3 + 2 * len(NAMES)
        page.click("#zoom-in")
        large.hover(position=position(large, 11, 14))
        assert checked_pixel(page.locator("#values"), result) == (11, 14)
        assert page.evaluate("window.ran") is None and set(NAMES) < set(page.locator("option").all_text_contents())


def test_the_keyboard_does_the_same(browser, result):
    with opened(browser, result) as page:
        for key in ("Tab", "Enter", "ArrowDown", "Shift+ArrowLeft", "PageDown", "+", "ArrowRight"):
            page.keyboard.press(key)
        assert checked_pixel(page.locator("#values"), result) == (11, 6)
        assert page.locator("#stage img").get_attribute("alt") == "Map: Dominant material"
        page.keyboard.press("Escape")
        assert page.locator("#viewer").is_hidden()
        assert page.locator(":focus").get_attribute("data-name") == "True colour"


def test_a_finger_does_the_same_on_a_narrow_screen(browser, result):
    with opened(browser, result, has_touch=True, viewport={"width": 360, "height": 700}) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.locator(".map").nth(3).tap()
        large = page.locator("#stage .map")
        large.tap(position=position(large, 17, 2))
        assert checked_pixel(page.locator("#values"), result) == (17, 2)
        page.tap("#close")
        assert page.locator("#viewer").is_hidden()


def test_without_scripts_the_page_is_whole_and_promises_nothing(browser, result):
    with opened(browser, result, java_script_enabled=False) as page:
        text = page.inner_text("body")
        assert all(name in text for name in NAMES) and "enlarge" not in text
        assert all(image.is_visible() for image in page.locator("img").all())


def test_a_long_thinned_scene_of_many_spectra_is_read_at_the_right_pixels(browser, tmp_path, monkeypatch):
    scene = make_scene(2600, 12, count=14, wavelengths=WAVELENGTHS[::2])
    monkeypatch.setattr("unmix.writers.report.page._MOST_BYTES", 0)
    monkeypatch.setattr("unmix.writers.report.page._COARSEST_STEP", 2)
    unmix.unmix_file(write_tiff(tmp_path / "a.tif", scene.pixels), unmix.Library(scene.spectra), tmp_path / "out")
    with opened(browser, tmp_path / "out") as page:
        page.locator(".map").first.press("Enter")
        pixels = set()
        for key in ("Shift+ArrowUp", "Shift+ArrowUp", "ArrowDown", "Shift+ArrowDown", "Shift+ArrowRight", "ArrowDown"):
            page.keyboard.press(key)
            if page.inner_text("#values") != "No data":
                pixels.add(checked_pixel(page.locator("#values"), tmp_path / "out"))
        assert len(pixels) >= 3
