"""MATLAB cubes, libraries and truths, in both versions of the format."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.io
from scenes import WAVELENGTHS, make_scene, read_raster

import unmix
from unmix.options import Options
from unmix.readers.cubes.aligned import open_truth
from unmix.readers.cubes.cube import Window
from unmix.readers.cubes.formats import matlab
from unmix.readers.cubes.opening import read_scene

SCENE = make_scene()
NAMES = ["tree", "water", "dirt", "road"]
CELLS = np.array(NAMES, dtype=object)[:, None]


def write_version_7_3(path, variables):
    """Write as MATLAB does: HDF5 after a text header, with every array's axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.atleast_2d(value)
            kind = {"float64": "double", "object": "cell"}.get(value.dtype.name, value.dtype.name)
            if kind == "cell":
                texts = [file.create_dataset(f"#refs#/{t}", data=np.uint16([[*map(ord, t)]]).T) for t in value.ravel()]
                value = np.array([text.ref for text in texts], dtype=h5py.ref_dtype)[:, None]
            file.create_dataset(name, data=value.T).attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


@pytest.fixture(params=[scipy.io.savemat, write_version_7_3], ids=["5", "7.3"])
def save(request, tmp_path):
    def write(name="a.mat", **variables):
        request.param(tmp_path / name, variables)
        return tmp_path / name

    return write


def flat(image, order="F"):
    return image.reshape(-1, image.shape[2], order=order).T


def read(path, **options):
    return read_scene(path, Options(**options))


@pytest.mark.parametrize(
    "variables",
    [
        {"Y": flat(SCENE.pixels), "nRow": 12, "nCol": 10, "A": flat(SCENE.truth), "M": SCENE.spectra.T},
        {"Y": flat(SCENE.pixels).T, "lines": 12, "cols": 10, "S_GT": SCENE.truth},
        {"Y": flat(SCENE.pixels, "C"), "H": 12, "W": 10, "A": flat(SCENE.truth, "C"), "maxValue": 5000},
        {"scene": SCENE.pixels, "XT": SCENE.truth.transpose(2, 0, 1)},
        {"scene": SCENE.pixels.transpose(2, 0, 1), "wavelength": WAVELENGTHS, "A": flat(SCENE.truth).T},
    ],
)
def test_cubes_and_truths_in_each_layout(save, variables, monkeypatch):
    monkeypatch.setattr(matlab, "_PIXELS_AT_ONCE", 36)
    cube, part = read(path := save(**variables)), Window(3, 2, 4, 5)
    source = pickle.loads(pickle.dumps(cube.source))
    np.testing.assert_array_equal(source.read(cube.grid.window), SCENE.pixels)
    np.testing.assert_array_equal(source.read(part), SCENE.pixels[part.slices])
    assert cube.gain is None and (cube.wavelength_nm is not None) == ("wavelength" in variables)
    np.testing.assert_allclose(open_truth(str(path), cube.grid).read(part), SCENE.truth[part.slices], rtol=1e-6)


def test_a_benchmark_is_scored_against_its_own_truth(save, tmp_path):
    cube = save(Y=np.uint16(flat(SCENE.pixels) * 5000), nRow=12, nCol=10, maxValue=5000)
    truth = save("gt.mat", M=SCENE.spectra.T, A=flat(SCENE.truth), cood=CELLS)
    summary = unmix.unmix_file(cube, truth, tmp_path / "out", truth=truth, bounds=(2, 3, 9, 8), no_report=True)
    assert summary["rasters"]["abundances.tif"] == NAMES and summary["truth"]["pixels"] == 35
    np.testing.assert_allclose(read_raster(tmp_path / "out/abundances.tif"), SCENE.truth[3:8, 2:9], atol=0.03)
    with pytest.raises(unmix.InputError, match=r"holds no cube.*cube first"):
        read(truth)
    with pytest.raises(unmix.InputError, match="holds an image and no endmembers"):
        unmix.read_library(cube)


def test_libraries_in_each_layout(save):
    for number, variables in enumerate(
        ({"E": SCENE.spectra.T}, {"mine": SCENE.spectra}, {"M": SCENE.spectra, "wl": WAVELENGTHS})
    ):
        library = unmix.read_library(save(f"{number}.mat", **variables))
        np.testing.assert_array_equal(library.spectra, SCENE.spectra)
    np.testing.assert_array_equal(library.wavelength_nm, WAVELENGTHS)
    library = unmix.read_library(save(lib1=SCENE.spectra[:3].T, lib2=SCENE.spectra[3:].T, material_names=CELLS[:2]))
    assert library.classes == ("tree", "tree", "tree", "water")


def test_several_cubes_and_a_truncated_file(save):
    path = save(clean=SCENE.pixels, noisy=SCENE.pixels + 1)
    with pytest.raises(unmix.InputError, match=r"several cubes \(clean, noisy\)"):
        read(path)
    np.testing.assert_array_equal(read(path, variable="noisy").source.read(Window(0, 0, 12, 10)), SCENE.pixels + 1)
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(unmix.InputError, match="damaged or cut short"):
        read(path, variable="noisy")


def test_version_5_is_bounded_and_read_once(tmp_path, monkeypatch):
    scipy.io.savemat(path := tmp_path / "a.mat", {"Y": SCENE.pixels})
    loads, load = [], scipy.io.loadmat
    monkeypatch.setattr(scipy.io, "loadmat", lambda *given, **named: loads.append(named) or load(*given, **named))
    monkeypatch.setattr(matlab, "MOST_BYTES_READ_WHOLE", 1000)
    monkeypatch.setattr(matlab, "_NOTED_BYTES", 1000)
    with pytest.raises(unmix.InputError, match=r"-v7\.3"):
        read(path)
    assert not loads
    cube = read(path, memory=10**9)
    for window in cube.grid.window.split(4, 4):
        cube.source.read(window)
    assert len(loads) == 1


def test_the_real_benchmarks(data):
    folder = data / "files/matlab"
    cube = read(folder / "jasperRidge2_R198.mat")
    converted = unmix.open_cube(data / "scenes/jasper/cube.tif").transpose("y", "x", "band")
    np.testing.assert_allclose(cube.source.read(cube.grid.window) * cube.gain, converted)
    truth = open_truth(str(folder / "Jasper_GT.mat"), cube.grid)
    np.testing.assert_allclose(truth.read(cube.grid.window), read_raster(data / "scenes/jasper/truth.tif"), atol=1e-6)
    assert (
        truth.names == unmix.read_library(folder / "Jasper_GT.mat").names == ("1-tree", "2-water", "3-dirt", "4-road")
    )
    usgs = unmix.read_library(folder / "USGS_1995_Library.mat")
    assert usgs.spectra.shape == (498, 224) and usgs.names[0] == "Acmite NMNH133746"
    assert usgs.wavelength_nm[-1] == pytest.approx(2508.2)
    assert unmix.read_library(folder / "EE.mat").spectra.shape == (240, 224)
    assert read(folder / "Y_clean.mat").band_count == 224
