"""Tests tables of spectra as the cube: their results equal those of the same spectra in an image."""

import csv
import re

import numpy as np
import pytest
from scenes import WAVELENGTHS, make_scene, notes_of, read_raster, smooth_spectra, write_library, write_rows, write_tiff
from scipy.io import savemat

import unmix
from unmix.writers.report.fits.figures import FitPlot

SCENE = make_scene(7, 1)
SPECTRA, TRUTH = SCENE.pixels[:, 0], SCENE.truth[:, 0]
NAMES = ["=1+1", "-5 cm", "@site", "+a", "<b>Ü</b>", "twin", "twin"]
CLASSES = ["m0", "m1", "m2", "m3"]


def write_samples(path, spectra=SPECTRA, names=NAMES):
    return write_rows(
        path, [["name", *WAVELENGTHS], *([name, *row] for name, row in zip(names, spectra, strict=False))]
    )


def read_table(path):
    header, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
    return header, [row[0] for row in rows], np.array([[float(cell or "nan") for cell in row[1:]] for row in rows])


@pytest.fixture
def library(tmp_path):
    return write_library(tmp_path / "library.csv", SCENE.spectra)


@pytest.fixture
def run(tmp_path, library):
    def unmixed(samples, library=library, **options):
        summary = unmix.unmix_file(samples, library, tmp_path / "out", no_report=True, overwrite=True, **options)
        return summary, read_table(tmp_path / "out/abundances.csv")[2]

    return unmixed


def test_the_command_writes_tables_and_a_report_of_fits(command, library, tmp_path):
    samples = write_samples(tmp_path / "samples.csv")
    truth = write_rows(tmp_path / "truth.csv", [CLASSES, *TRUTH])
    arguments = samples, library, "--residuals", "--draws", 3, "--truth", truth
    code, out, _ = command(*arguments, "--dry-run")
    assert code == 0 and "7 spectra of 40 bands" in out and "abundances.csv" in out
    code, out, err = command(*arguments)
    assert code == 0 and "warning" not in err and "7 unmixed" in out and "pixel" not in out.lower()
    folder = tmp_path / "samples_unmixed"
    tables = {"abundances.csv", "diagnostics.csv", "uncertainty.csv", "residuals.csv"}
    assert {path.name for path in folder.iterdir()} == tables | {"report.html", "summary.json"}
    header, names, abundances = read_table(folder / "abundances.csv")
    assert header == ["name", *CLASSES] and names == ["'" + name for name in NAMES[:4]] + NAMES[4:]
    np.testing.assert_allclose(abundances, TRUTH, atol=0.03)
    np.testing.assert_allclose(read_table(folder / "residuals.csv")[2], SPECTRA - abundances @ SCENE.spectra, atol=1e-6)
    page = (folder / "report.html").read_text("utf-8")
    assert page.count("<img") == 8 and "&lt;b&gt;Ü" in page and "<b>" not in page

    assert "--overwrite" in command(*arguments)[2]
    assert "already finished" in command(*arguments, "--resume")[2]
    again = unmix.unmix_file(samples, library, "again", draws=3, truth=folder / "abundances.csv", no_report=True)
    assert again["truth"]["pixels"] == 7 and again["truth"]["mae"] == 0 and "order" not in notes_of(again)


@pytest.mark.parametrize("preset", [None, "powders", "area", "cover"])
def test_a_table_gives_the_values_of_an_image(run, library, tmp_path, preset):
    image = write_tiff(tmp_path / "cube.tif", SCENE.pixels, WAVELENGTHS)
    unmix.unmix_file(image, library, tmp_path / "image", preset=preset, no_report=True)
    samples = write_samples(tmp_path / "samples.csv")
    abundances = run(samples, preset=preset)[1]
    np.testing.assert_allclose(abundances, read_raster(tmp_path / "image/abundances.tif")[:, 0], atol=1e-6)
    result = unmix.unmix_cube(unmix.open_cube(samples), library, preset=preset)
    assert list(result["sample"].values) == NAMES
    np.testing.assert_allclose(result["abundances"].transpose("sample", ...), abundances, atol=1e-6)


@pytest.mark.parametrize("options", [{"spatial": True}, {"prune": True}, {"preset": "minerals"}])
def test_the_order_of_the_rows_changes_nothing(run, tmp_path, options):
    spectra, order = make_scene(48, 1, noise=0.02).pixels[:, 0], np.random.default_rng(0).permutation(48)
    library = write_library(tmp_path / "large.csv", np.vstack([SCENE.spectra, smooth_spectra(6, seed=5)]))
    first, second = (
        run(write_samples(tmp_path / "samples.csv", rows, range(48)), library, **options)[1]
        for rows in (spectra, spectra[order])
    )
    np.testing.assert_allclose(first[order], second, atol=1e-5)


@pytest.mark.parametrize("count", [1, 2, 20])
@pytest.mark.parametrize("preset", [None, "minerals"])
def test_similar_spectra_keep_their_bands(run, tmp_path, count, preset):
    spectra = np.tile(SPECTRA[0], (count, 1))
    spectra[:, :25] += np.random.default_rng(0).normal(0, 0.001, (count, 25))
    summary, abundances = run(write_samples(tmp_path / "samples.csv", spectra, range(count)), preset=preset)
    assert summary["decisions"]["bands_used"] == 40
    np.testing.assert_allclose(abundances, np.tile(TRUTH[0], (count, 1)), atol=0.03)


def test_flat_gapped_and_empty_spectra_keep_their_rows(run, tmp_path):
    spectra = 100 * SPECTRA
    spectra[0], spectra[1, 5:8], spectra[2, 9], spectra[3, 15:] = 30, np.nan, -1.23e34, np.nan
    spectra[1:3, 30], spectra[:, 12] = -999, -1.23e34
    summary, abundances = run(write_samples(tmp_path / "samples.csv", spectra), solver="fcls")
    assert summary["decisions"]["bands_dropped"] == {"no data": [13]} and "empty rows: +a" in notes_of(summary)
    assert np.isnan(abundances[3]).all()
    for row in (0, 1, 2, 4):
        known = spectra[row] > 0
        expected = unmix.solve(SCENE.spectra[:, known], spectra[row, known][None] / 100, solver="fcls").abundances
        np.testing.assert_allclose(abundances[row], expected[0], atol=1e-6)


def test_a_run_of_zeros_is_unmeasured(run, tmp_path):
    summary, abundances = run(write_samples(tmp_path / "one.csv", np.where(np.arange(40) // 4 == 5, 0, SPECTRA[:1])))
    assert list(summary["decisions"]["bands_dropped"].values()) == [[21, 22, 23, 24]]
    np.testing.assert_allclose(abundances, TRUTH[:1], atol=0.03)


def test_other_library_formats_serve(run, tmp_path):
    (SPECTRA * 5000).astype("<f4").tofile(tmp_path / "s.sli")
    (tmp_path / "s.hdr").write_text(
        "ENVI\nfile type = ENVI Spectral Library\nsamples = 40\nlines = 7\nbands = 1\ndata type = 4\nbyte order = 0\n"
        f"reflectance scale factor = 5000\nwavelength units = nm\nwavelength = {{{', '.join(map(str, WAVELENGTHS))}}}\n"
    )
    savemat(tmp_path / "m.mat", {"M": SPECTRA.T})
    write_rows(tmp_path / "columns.dat", np.column_stack([WAVELENGTHS, SPECTRA.T]), delimiter="\t")
    (tmp_path / "folder").mkdir()
    for number, spectrum in enumerate(SPECTRA):
        write_rows(
            tmp_path / f"folder/{number}.txt", [["wavelength", "value"], *zip(WAVELENGTHS, spectrum, strict=True)]
        )
    expected = run(write_samples(tmp_path / "samples.csv"))[1]
    for name in ("s.sli", "s.hdr", "m.mat", "columns.dat", "folder"):
        np.testing.assert_allclose(run(tmp_path / name)[1], expected, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_truth_table_is_matched_by_name(run, tmp_path, is_transposed):
    order = [4, 2, 0, 1]
    rows = [["Sample", "M3 (wt%)", "m2", "m1", "m0", "grain size", "total"]]
    rows += [[NAMES[row].upper(), *100 * TRUTH[row, ::-1], 45, 100] for row in order]
    truth = write_rows(tmp_path / "truth.csv", zip(*rows, strict=True) if is_transposed else rows)
    summary, abundances = run(write_samples(tmp_path / "samples.csv"), truth=truth)
    assert summary["truth"]["pixels"] == 4 and "no row for +a, twin, twin" in notes_of(summary)
    assert summary["truth"]["mae"] == pytest.approx(np.abs(abundances - TRUTH)[order].mean(), abs=1e-6)


def test_a_users_table_is_not_replaced(library, tmp_path):
    mine = write_rows(tmp_path / "abundances.csv", [["mine"]])
    with pytest.raises(unmix.OutputError, match=r"abundances\.old\.csv"):
        unmix.unmix_file(write_samples(tmp_path / "samples.csv"), library, tmp_path)
    assert mine.read_text() == "mine\n"


@pytest.mark.parametrize(("arguments", "known"), [(["--extract", 4], 0), (["three.csv", "--extract", 1], 3)])
def test_endmembers_are_extracted_from_a_table(command, tmp_path, arguments, known):
    scene = make_scene(60, 1)
    write_samples(tmp_path / "samples.csv", np.vstack([scene.spectra, scene.pixels[:, 0]]), range(64))
    write_library(tmp_path / "three.csv", scene.spectra[:3])
    assert command("samples.csv", *arguments, "--no-report")[0] == 0
    header, _, abundances = read_table(tmp_path / "samples_unmixed/abundances.csv")
    assert header[1 : 1 + known] == CLASSES[:known] and (tmp_path / "samples_unmixed/endmembers.csv").exists()
    np.testing.assert_allclose(abundances[4:, abundances[:4].argmax(axis=1)], scene.truth[:, 0], atol=0.1)


def test_a_batch_mixes_tables_and_images(command, pair, tmp_path):
    assert command(write_samples(tmp_path / "samples.csv"), *pair, "--no-report")[0] == 0
    assert (tmp_path / "unmixed/samples/abundances.csv").exists()
    assert (tmp_path / "unmixed/cube/abundances.tif").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("samples.csv library.csv --mask band.tif", ["samples.csv", "--mask"]),
        ("samples.csv library.csv --cog", ["samples.csv", "--cog"]),
        ("samples.csv library.csv --bounds 0,0,1,1", ["samples.csv", "--bounds"]),
        ("samples.csv library.csv --truth short.csv", ["short.csv", "2 rows"]),
        ("samples.csv library.csv --truth typo.csv", ["typo.csv", "'o.2'"]),
        ("cube.tif library.csv --truth short.csv", ["short.csv", "raster"]),
        ("samples.csv absent.csv", ["absent.csv", "no such file"]),
        ("library.csv band.tif", ["library.csv", "cube first"]),
        ("library.csv cube.tif", ["library.csv", "cube first"]),
    ],
)
def test_bad_input_gives_one_message(command, pair, tmp_path, arguments, words):
    write_samples(tmp_path / "samples.csv")
    write_tiff(tmp_path / "band.tif", np.ones((7, 1, 1), np.uint8))
    write_rows(tmp_path / "short.csv", [CLASSES, *TRUTH[:2]])
    write_rows(tmp_path / "typo.csv", [["name", "m0", "m1"], ["twin", 0.8, "o.2"]])
    before = set(tmp_path.iterdir())
    code, out, err = command(*arguments.split())
    assert (code, out, len(err.splitlines())) == (2, "", 1)
    assert all(word in err for word in words), err
    assert set(tmp_path.iterdir()) == before


def test_the_worst_fits_of_a_long_table_are_plotted_first(library, tmp_path, monkeypatch):
    spectra = make_scene(30, 1).pixels[:, 0]
    spectra[[21, 4, 13], ::2] += [[0.09], [0.06], [0.03]]
    monkeypatch.setattr(FitPlot, "draw", lambda *given: "")
    unmix.unmix_file(write_samples(tmp_path / "a.csv", spectra, [f"s{n}" for n in range(30)]), library, tmp_path / "a")
    plotted = re.findall(r"<figcaption>(s\d+):", (tmp_path / "a/report.html").read_text("utf-8"))
    assert plotted[:3] == ["s21", "s4", "s13"] and len(set(plotted)) == 18


def test_the_report_judges_the_library_and_names_the_sample_of_a_new_endmember(tmp_path, monkeypatch):
    scene = make_scene(60, 1)
    spectra = np.vstack([0.7 * scene.pixels[:, 0] + 0.3 * scene.spectra[0], scene.spectra[3]])
    samples = write_samples(tmp_path / "a.csv", spectra, [*range(60), "pure"])
    library = write_library(tmp_path / "b.csv", np.vstack([scene.spectra[:3], 0.9 * (np.arange(40) % 2)]))
    monkeypatch.setattr(FitPlot, "draw", lambda *given: "")
    unmix.unmix_file(samples, library, tmp_path / "out", extract=1)
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert 'id="separability"' in page and "of any sample:\nm3." in page and "<td>pure</td>" in page
