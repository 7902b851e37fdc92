import logging
import pickle
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from scenes import WAVELENGTHS, make_scene, read_raster, read_summary, write_library, write_tiff

import unmix
import unmix.running.stages
from unmix.errors import InputError, UnmixError
from unmix.options import Options
from unmix.readers.cubes.cube import Window
from unmix.readers.cubes.formats.remote import libgdal
from unmix.readers.cubes.formats.remote.network import has_aws_credentials
from unmix.readers.cubes.opening import read_scene

TILED = {"tiled": True, "blockxsize": 32, "blockysize": 32, "compress": "deflate"}
SCENE = make_scene(96, 96)
PIXELS = SCENE.pixels.astype(np.float32)
SIGNED = "?sig=SECRET/SECRET&expires=1"


@pytest.fixture
def cube(server):
    return write_tiff(server.folder / "bucket/cube.tif", PIXELS, WAVELENGTHS, **TILED)


@pytest.fixture
def library(tmp_path):
    return write_library(tmp_path / "library.csv", SCENE.spectra)


def whole(name):
    opened = read_scene(name, Options())
    return opened.source.read(opened.grid.window)


def written_bytes(folder):
    return b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())


def test_results_equal_those_of_a_local_copy_and_hold_no_secret(server, cube, library, command, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "rasterio")
    keep = (SCENE.truth[..., :1] > 0.1).astype(np.uint8)
    mask = write_tiff(server.folder / "mask.tif", keep)
    truth = write_tiff(server.folder / "truth.tif", SCENE.truth, descriptions=["m0", "m1", "m2", "m3"])
    local = unmix.unmix_file(cube, library, tmp_path / "local", mask=mask, truth=truth, no_report=True)
    url = f"http://me:SECRET@{server.host}"
    files = ("--mask", f"{url}/mask.tif{SIGNED}", "--truth", f"{url}/truth.tif{SIGNED}")
    code, out, err = command(f"{url}/bucket/cube.tif{SIGNED}", library, *files, "--json", "--no-report")
    assert code == 0, err
    folder = tmp_path / "cube_unmixed"
    np.testing.assert_array_equal(*(read_raster(each / "abundances.tif") for each in (folder, tmp_path / "local")))
    assert read_summary(folder)["truth"]["pixels"] == local["truth"]["pixels"] == keep.sum()
    assert f"--mask {server.url}/mask.tif" in read_summary(folder)["command"]
    assert "SECRET" not in out + err + caplog.text and b"SECRET" not in written_bytes(folder)
    assert all(seen.query == SIGNED[1:] and "Authorization" in seen.headers for seen in server.seen)


@pytest.mark.parametrize("is_signed", [False, True])
def test_s3(server, cube, monkeypatch, is_signed):
    if is_signed:
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
        monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "NO")
    assert unmix.open_cube("s3://bucket/cube.tif").identical(unmix.open_cube(cube))
    assert {"Authorization" in seen.headers for seen in server.seen} == {is_signed}
    with pytest.raises(InputError, match=r"s3://bucket/other.tif: .*404"):
        unmix.open_cube("s3://bucket/other.tif")
    server.fault = lambda seen: 403
    with pytest.raises(InputError, match=r"403.*AWS_REQUEST_PAYER"):
        unmix.open_cube("s3://bucket/cube.tif")


def test_aws_credentials_are_noticed(server, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("AWS_NO_SIGN_REQUEST")
    assert not has_aws_credentials()
    monkeypatch.setenv("AWS_PROFILE", "dummy")
    assert has_aws_credentials()


def test_bounds_fetch_only_their_tiles_and_each_once(server, library, tmp_path):
    path = write_tiff(server.folder / "wide.tif", np.tile(PIXELS, (2, 2, 1)), WAVELENGTHS, **TILED)
    with rasterio.open(path) as raster:
        bounds = raster.window_bounds(((70, 90), (40, 90)))  # in two of 36 tiles
    unmix.unmix_file(f"{server.url}/wide.tif", library, tmp_path / "out", bounds=bounds, no_report=True)
    assert server.sent < 3 / 36 * path.stat().st_size


def test_vrt_on_the_server_and_local_vrt_of_remote_sources(server, cube, tmp_path):
    rasterio.shutil.copy(cube, vrt := cube.with_suffix(".vrt"), driver="VRT")
    np.testing.assert_array_equal(whole(f"{server.url}/bucket/cube.vrt"), PIXELS)
    local, stamps = tmp_path / "local.vrt", []
    for token in ("SECRET", "FRESH"):
        local.write_text(
            vrt.read_text().replace('"1">cube.tif', f'"0">/vsicurl/{server.url}/bucket/cube.tif?t={token}')
        )
        stamps.append(read_scene(local, Options()).remote_files)
    np.testing.assert_array_equal(whole(local), PIXELS)
    assert stamps[0] == stamps[1] and len(stamps[0]) == 2
    cube.unlink()
    with pytest.raises(InputError, match=r"cube.tif: the server has no such file"):
        whole(f"{server.url}/bucket/cube.vrt")


def test_jpeg_2000(server):
    counts = np.random.default_rng(0).integers(0, 10000, (40, 50, 2), dtype=np.uint16)
    tiff = write_tiff(server.folder / "a.tif", counts)
    rasterio.shutil.copy(tiff, server.folder / "b.jp2", driver="JP2OpenJPEG", REVERSIBLE="YES", QUALITY=100)
    np.testing.assert_array_equal(whole(f"{server.url}/b.jp2"), counts)


def test_an_arrays_mask_must_be_local(server, cube, library):
    with pytest.raises(InputError, match=r"mask\.tif: for this use it must be a local file"):
        unmix.unmix_cube(unmix.open_cube(cube), library, mask=f"{server.url}/mask.tif{SIGNED}")


def test_side_files_are_read_or_warned_of(server):
    path = write_tiff(server.folder / "bare.tif", PIXELS[:4, :4, :2])
    band = '<PAMRasterBand band="{}"><Metadata><MDI key="wavelength">{}</MDI></Metadata></PAMRasterBand>'
    (server.folder / "bare.tif.aux.xml").write_text(
        f"<PAMDataset>{band.format(1, 500)}{band.format(2, 600)}</PAMDataset>"
    )
    path.with_suffix(".hdr").write_text("ENVI\n")
    opened = read_scene(f"{server.url}/bare.tif", Options())
    assert opened.wavelength_nm.tolist() == [500, 600]
    assert any(note.warning and "header beside it" in note.text for note in opened.notes)


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [(403, 2, "refuses access (HTTP 403)"), (404, 2, "no such file (HTTP 404)"), (503, 1, "HTTP 503")],
)
def test_refusals(server, cube, library, command, fault, status, words):
    server.fault = lambda seen: fault
    code, _, err = command(f"{server.url}/bucket/cube.tif{SIGNED}", library)
    assert code == status and words in err and "SECRET" not in err and err.count("\n") == 1
    assert len(server.seen) == (5 if fault == 503 else 1)


def test_what_is_not_read_from_a_server(server, cube, library, command):
    (server.folder / "cube.nc").write_bytes(b"\x89HDF" + bytes(100))
    (server.folder / "login").write_text("<!DOCTYPE html>")
    for arguments, words in [
        ((f"{server.url}/cube.nc{SIGNED}", library), "only those are read from a server"),
        ((f"{server.url}/login", library), "is a web page"),
        ((f"ftp://{server.host}/cube.tif", library), "only https://, http:// and s3://"),
        ((cube, f"{server.url}/library.csv{SIGNED}"), "the library must be a local file"),
    ]:
        code, _, err = command(*arguments)
        assert code == 2 and words in err and "SECRET" not in err
    server.has_ranges = False
    code, _, err = command(f"{server.url}/bucket/cube.tif", library)
    assert code == 2 and "does not answer range requests" in err


def test_slow_replies_and_a_signature_that_forbids_head(server, cube):
    server.fault = lambda seen: 403 if seen.method == "HEAD" else "slow" if len(server.seen) in (1, 6) else None
    np.testing.assert_array_equal(whole(f"{server.url}/bucket/cube.tif{SIGNED}"), PIXELS)


@pytest.mark.parametrize("fault", [503, "drop"])
@pytest.mark.parametrize("suffix", [".tif", ".vrt"])
def test_no_failed_request_changes_what_is_read(server, fault, suffix, caplog, capfd):
    """Each request fails in turn. The tags, the mask and the list of tiles lie beyond what GDAL first fetches."""
    caplog.set_level(logging.DEBUG, "rasterio")
    pixels = np.random.default_rng(0).random((64, 96, 3), np.float32)
    path = write_tiff(server.folder / "a.tif", pixels, **TILED)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open(path, "r+") as raster:
        raster.update_tags(padding="x" * 40_000)
        raster.scales = [0.5] * 3
        raster.write_mask(pixels[..., 0] > 0.2)
    rasterio.shutil.copy(path, path.with_suffix(".vrt"), driver="VRT")
    address, expected = f"{server.url}/a{suffix}{SIGNED if suffix == '.tif' else ''}", whole(path)
    np.testing.assert_array_equal(whole(address), expected)
    for failing in range(1, len(server.seen) + 1):
        server.seen.clear()
        server.fault = lambda seen, failing=failing: fault if len(server.seen) == failing else None
        opened = read_scene(address, Options())
        assert opened.gain is not None and opened.grid == read_scene(path, Options()).grid, failing
        np.testing.assert_array_equal(opened.source.read(opened.grid.window), expected, err_msg=str(failing))
    assert "SECRET" not in caplog.text + "".join(capfd.readouterr())


def test_a_cut_tile_index_is_not_taken_for_empty_tiles(server):
    """GDAL fills such tiles with nodata, and returns success."""
    write_tiff(
        server.folder / "a.tif", np.ones((1600, 1600, 1), np.uint8), **TILED | {"blockxsize": 16, "blockysize": 16}
    )
    address, corner = f"{server.url}/a.tif", Window(1200, 1200, 20, 20)
    server.fault = lambda seen: "drop" if seen.headers.get("Range") == "bytes=0-16383" else None
    with pytest.raises(UnmixError, match="Cannot read offset/size"):
        read_scene(address, Options()).source.read(corner)
    server.fault = lambda seen: None
    assert (read_scene(address, Options()).source.read(corner) == 1).all()


def test_a_file_that_changes_while_it_is_read(server, cube):
    source = pickle.loads(pickle.dumps(read_scene(f"{server.url}/bucket/cube.tif", Options()).source))
    np.testing.assert_array_equal(source.read(Window(5, 7, 30, 40)), PIXELS[5:35, 7:47])
    write_tiff(cube, PIXELS / 2, WAVELENGTHS, **TILED)
    with pytest.raises(UnmixError, match="changed on the server"):
        source.read(Window(64, 64, 32, 32))


def test_a_dropped_connection_keeps_its_blocks_for_resume(server, cube, library, command, tmp_path, monkeypatch):
    # The plan reads all of so small a cube, and would leave nothing to fetch.
    monkeypatch.setattr("unmix.readers.cubes.formats.remote.dataset._MOST_KEPT_BYTES", 0)
    monkeypatch.setattr("unmix.running.stages.choose_layout", _in_tiles(unmix.running.stages.choose_layout))

    def cut_off(self, stage, share):
        if stage == "solve" and share > 0.3:
            server.fault = lambda seen: "drop"

    address, options = f"{server.url}/bucket/cube.tif", (library, "-o", "out", "--workers", 1, "--no-report")
    with monkeypatch.context() as patch:
        patch.setattr("unmix.terminal.messages.Messages.progress", cut_off)
        code, _, err = command(address + SIGNED, *options)
    assert code == 1 and "--resume" in err and "SECRET" not in err
    assert b"SECRET" not in written_bytes(tmp_path / "out") and not (tmp_path / "out/abundances.tif").exists()

    server.fault = lambda seen: None
    code, _, err = command(f"{address}?sig=FRESH", *options, "--resume")
    assert code == 0 and read_summary(tmp_path / "out")["running"]["resumed"] == 3, err
    unmix.unmix_file(cube, library, tmp_path / "local", no_report=True)
    np.testing.assert_array_equal(*(read_raster(tmp_path / each / "abundances.tif") for each in ("out", "local")))

    assert "already finished" in command(f"{address}?sig=LATER", *options, "--resume")[2]
    write_tiff(cube, PIXELS[::-1], WAVELENGTHS, **TILED)
    code, _, err = command(address, *options, "--resume")
    assert code == 2 and "changed since its result was made: the cube" in err


def _in_tiles(choose_layout):
    return lambda *arguments: replace(choose_layout(*arguments), block_shape=(32, 32))


def test_a_local_file_loads_no_network_code(pair):
    code = (
        "import sys; from unmix.options import Options; from unmix.readers.cubes.opening import read_scene;"
        "read_scene(sys.argv[1], Options()); print([name for name in sys.modules if 'formats.remote.' in name])"
    )
    assert subprocess.check_output([sys.executable, "-c", code, pair[0]], text=True).strip() == "[]"


@pytest.mark.parametrize("scheme", ["http", "s3"])
@pytest.mark.parametrize("period", [2, 3])
def test_a_server_that_turns_away_a_share_of_the_requests(server, scheme, period):
    pixels = np.random.default_rng(0).random((128, 256, 3), np.float32)
    write_tiff(server.folder / "bucket/a.tif", pixels, **TILED)
    server.fault = lambda seen: None if sum(each.path == seen.path for each in server.seen) % period else 503
    address = f"{server.url}/bucket/a.tif{SIGNED}" if scheme == "http" else "s3://bucket/a.tif"
    cube = read_scene(address, Options())
    np.testing.assert_array_equal(cube.source.read(Window(0, 0, 128, 40)), pixels[:, :40])


def test_a_side_file_that_is_turned_away_is_never_left_out(server, monkeypatch):
    monkeypatch.setenv("GDAL_HTTP_MAX_RETRY", "1")
    pixels = np.random.default_rng(0).random((64, 96, 3), np.float32)
    path = write_tiff(server.folder / "a.tif", pixels, crs=None, transform=None, **TILED)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as raster:
        raster.write_mask(pixels[..., 0] > 0.2)
    path.with_suffix(".tfw").write_text("30\n0\n0\n-30\n15\n-15\n")
    address, expected = f"{server.url}/a.tif", unmix.open_cube(path).load()
    assert unmix.open_cube(address).equals(expected) and expected.isnull().any() and "x" in expected.coords

    def part(seen):
        return seen.method, seen.path, seen.headers.get("Range")

    for failing in {part(seen) for seen in server.seen if (server.folder / seen.path[1:]).exists()}:
        server.fault = lambda seen, failing=failing: 503 if part(seen) == failing else None
        with suppress(UnmixError):
            assert unmix.open_cube(address).equals(expected), failing

    server.fault = lambda seen: None
    cube = read_scene(address, Options())
    libgdal.forget(f"/vsicurl/{address}.msk")
    server.fault = lambda seen: 503 if seen.path.endswith(".msk") and part(seen)[2] not in (None, "bytes=0-0") else None
    with pytest.raises(UnmixError, match="--resume"):
        cube.source.read(cube.grid.window)


def test_a_vrt_source_that_failed_to_open_is_tried_again_while_another_vrt_is_open(server):
    """GDAL's pool of sources remembers a failed opening for as long as any VRT is open."""
    pixels = np.random.default_rng(0).random((64, 96, 3), np.float32)
    path = write_tiff(server.folder / "a.tif", pixels, **TILED)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open(path, "r+") as raster:
        raster.update_tags(padding="x" * 40_000)
    rasterio.shutil.copy(path, path.with_suffix(".vrt"), driver="VRT")
    with rasterio.open(path.with_suffix(".vrt")) as other:
        other.read()
        whole(f"{server.url}/a.vrt")
        for failing in range(1, len(server.seen) + 1):
            server.seen.clear()
            server.fault = lambda seen, failing=failing: 503 if len(server.seen) == failing else None
            np.testing.assert_array_equal(whole(f"{server.url}/a.vrt"), pixels, err_msg=str(failing))
