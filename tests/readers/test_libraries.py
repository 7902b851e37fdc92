import csv

import numpy as np
import openpyxl
import pytest
from products import braces, write_ecostress, write_envi_plot, write_sli, write_splib07
from scenes import WAVELENGTHS, make_scene, read_raster, write_library, write_rows

import unmix

SPECTRA, NAMES = make_scene().spectra, ["m0", "m1", "m2", "m3"]


def table(header=WAVELENGTHS, scale=1, corner="name"):
    return [
        [corner, *header],
        *([name, *(spectrum * scale).tolist()] for name, spectrum in zip(NAMES, SPECTRA, strict=True)),
    ]


def transposed(rows):
    return [list(column) for column in zip(*rows, strict=True)]


def write_workbook(path, rows):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Read me first"])
    sheet = workbook.create_sheet("spectra")
    for row in rows:
        sheet.append(row)
    workbook.save(path)
    return path


FORMATS = {
    "µm, percent": lambda f: write_rows(f / "a.csv", table(WAVELENGTHS / 1000, 100)),
    "400 nm, ×10000": lambda f: write_rows(
        f / "a.tsv", table([f"{nm:g} nm" for nm in WAVELENGTHS], 1e4), delimiter="\t"
    ),
    "X400, ×1000": lambda f: write_rows(f / "a.csv", table([f"X{nm:g}" for nm in WAVELENGTHS], 1e3, corner="")),
    "B1": lambda f: write_rows(f / "a.csv", table([f"B{band + 1}" for band in range(40)])),
    "descending": lambda f: write_library(f / "a.csv", SPECTRA[:, ::-1], WAVELENGTHS[::-1]),
    "columns": lambda f: write_rows(f / "a.csv", transposed(table(corner="Wavelength (nm)"))),
    "columns, wavenumbers": lambda f: write_rows(
        f / "a.csv", transposed(table(1e7 / WAVELENGTHS, corner="wavenumber"))
    ),
    "columns, units row": lambda f: write_rows(
        f / "a.csv", transposed([["wavelength", "(nm)", *WAVELENGTHS], *([n, "", *row] for n, *row in table()[1:])])
    ),
    "columns, 1.000 nm": lambda f: write_rows(
        f / "a.csv", transposed(table([f"{nm:,.0f}".replace(",", ".") for nm in WAVELENGTHS], corner="wl"))
    ),
    "columns, band_1": lambda f: write_rows(f / "a.csv", transposed(table([f"band_{b + 1}" for b in range(40)]))),
    "columns, index": lambda f: write_rows(f / "a.csv", transposed([["", *range(40)], *table(corner="wl")])),
    "columns, spaces": lambda f: write_rows(f / "a.txt", transposed(table(corner="lambda")), delimiter=" "),
    "columns, no axis": lambda f: write_rows(f / "a.csv", transposed(table()[1:])),
    "rows, no header": lambda f: write_rows(f / "a.csv", table()[1:]),
    "rows, latitude": lambda f: write_rows(
        f / "a.csv", [[lat, *row] for lat, row in zip(["lat", 1.5, 2.5, 3.5, 4.5], table(), strict=True)]
    ),
    "xlsx rows": lambda f: write_workbook(f / "a.xlsx", [["Field campaign"], [], *table()]),
    "xlsx columns": lambda f: write_workbook(f / "a.xlsx", transposed(table(WAVELENGTHS / 1000, corner="wavelength"))),
    "sli": lambda f: write_sli(f / "a.sli", SPECTRA, NAMES) and f / "a.sli",
    "sli big-endian": lambda f: write_sli(
        f / "a", (SPECTRA * 100).astype(">f8"), NAMES, {"reflectance scale factor": 100}
    ),
    "sli of the USGS": lambda f: write_sli(
        f / "a.sli",
        np.vstack([WAVELENGTHS / 1000, SPECTRA, SPECTRA[:1] / 99]),
        ["Wavelengths in microns", *NAMES, "error bars to preceding"],
        {"wavelength": ""},
        header=f / "a.sli.hdr",
    ),
    "ENVI plot": lambda f: write_envi_plot(f / "a.txt", SPECTRA * 1e4, NAMES),
    "ECOSTRESS": lambda f: write_ecostress(f / "eco", SPECTRA, NAMES),
    "splib07": lambda f: write_splib07(f / "usgs", SPECTRA, NAMES),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_abundances(pair, tmp_path, kind):
    summary = unmix.unmix_file(pair[0], FORMATS[kind](tmp_path), tmp_path / "out", no_report=True)
    expected = unmix.solve(SPECTRA, make_scene().pixels.astype(np.float32)).abundances
    np.testing.assert_allclose(read_raster(tmp_path / "out/abundances.tif"), expected, atol=1e-5)
    assert [band["name"] for band in summary["cover"]] == NAMES


def each_cell(change):
    return lambda rows: [[change(cell) for cell in row] for row in rows]


HABITS = {
    "byte-order mark": (list, {"encoding": "utf-8-sig"}),
    "UTF-16": (list, {"encoding": "utf-16", "delimiter": "\t"}),
    "UTF-16 unmarked": (list, {"encoding": "utf-16-be"}),
    "cp1252": (lambda rows: [["Mesures d’été"], *rows], {"encoding": "cp1252"}),
    "decimal commas": (each_cell(lambda cell: cell.replace(".", ",")), {"delimiter": ";"}),
    "quoted decimal commas": (each_cell(lambda cell: cell.replace(".", ",")), {}),
    "titles and footers": (lambda rows: [["sep=,"], ["Spectra", "2024"], ["# by the lab"], [], *rows, [], ["End"]], {}),
    "blank rows and columns": (lambda rows: [part for row in rows for part in (["", *row, ""], [""] * len(row))], {}),
    "capitals": (each_cell(str.upper), {}),
    "stray spaces": (each_cell(lambda cell: f" {cell}\u00a0 "), {}),
    "all quoted, CR": (list, {"quoting": csv.QUOTE_ALL, "lineterminator": "\r"}),
}


@pytest.mark.parametrize("turn", [list, transposed])
@pytest.mark.parametrize("habit", HABITS)
def test_the_sample_library_as_people_save_it(samples, tmp_path, habit, turn):
    rows = list(csv.reader((samples / "library.csv").read_text().splitlines()))
    change, saving = HABITS[habit]
    library = unmix.read_library(write_rows(tmp_path / "saved.csv", change(turn(rows)), **saving))
    np.testing.assert_array_equal(library.spectra, np.array([row[2:] for row in rows[1:]], dtype=float))
    np.testing.assert_array_equal(library.wavelength_nm, np.array(rows[0][2:], dtype=float))
    assert [[name.lower(), kind.lower()] for name, kind in zip(library.names, library.classes, strict=True)] == [
        row[:2] for row in rows[1:]
    ]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("name;400;500\na;1.234,5;850,0", [1234.5, 850]),
        ('name,400,500\na,"1,234.5",850', [1234.5, 850]),
        ("name,400,500\na,12.5%,−0.01", [0.125, -0.01]),
        ("name,400,500,600\na,0.1,NA,-1.23e34", [0.1, np.nan, np.nan]),
        ("name,400,500\na\0\0,0.1,0.3", [0.1, 0.3]),
        ("name,blue,green,red\na,0.1,0.3,0.2", [0.1, 0.3, 0.2]),
        ("band,a\nblue,0.1\ngreen,0.3\nred,0.2", [0.1, 0.3, 0.2]),
        ("wavelength,fwhm,a\n400,9,0.1\n500,9,0.3", [0.1, 0.3]),
    ],
)
def test_spellings_of_numbers_and_bands(tmp_path, text, values):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    library = unmix.read_library(tmp_path / "a.csv")
    np.testing.assert_array_equal(library.spectra, [values])
    assert library.names == ("a",)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no spectra"),
        ("name,400,500\n", "no spectra"),
        ("name,400,500,600\na,0.1,0.2,0.3\nb,0.1", "row 3 has 2 cells"),
        ("name,400,500\na,0.1,inf", "row 2, column 3"),
        ("wavelength,a\n400,0.1\n500,oops\n600,0.2", "row 3, column 2"),
        ("name;400;500\na;1.234;850", "unclear"),
        ("name," + ",".join(map(str, range(300, 20_400))) + "\na" + ",0.1" * 20_100, "20,000 bands"),
    ],
    ids=lambda value: value[:20],
)
def test_tables_that_cannot_be_read_say_why(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(unmix.InputError, match=f"a.csv.*{words}"):
        unmix.read_library(tmp_path / "a.csv")


def test_an_envi_class_table_is_joined_by_name(tmp_path):
    header = write_sli(tmp_path / "a.sli", SPECTRA, NAMES)
    write_rows(
        tmp_path / "a.csv",
        [["spectra names", "Level"], ["m3", "x"], ["m2", "y"], ["m1", "X"], ["m0", "y"]],
        delimiter=";",
    )
    assert "Level" in unmix.read_library(header).notes[-1].text
    assert unmix.read_library(header, class_column="level").classes == ("y", "X", "y", "X")


def test_an_absurd_header_is_refused_before_anything_is_read(tmp_path):
    with pytest.raises(unmix.InputError, match="50,000 spectra"):
        unmix.read_library(write_sli(tmp_path / "a.sli", SPECTRA, NAMES, {"lines": 10**12}))
    with pytest.raises(unmix.InputError, match="truncated"):
        unmix.read_library(write_sli(tmp_path / "a.sli", SPECTRA, NAMES, {"lines": 5, "wavelength": braces([])}))


def test_files_on_different_grids_share_one(tmp_path):
    fine = np.arange(1000.0, 2000, 10)
    write_ecostress(tmp_path, [WAVELENGTHS / 5000], ["coarse"])
    library = unmix.read_library(write_ecostress(tmp_path, [fine / 4000], ["fine"], fine))
    inside = (library.wavelength_nm >= 1000) & (library.wavelength_nm <= 1990)
    np.testing.assert_allclose(
        library.spectra, [library.wavelength_nm / 5000, np.where(inside, library.wavelength_nm / 4000, np.nan)]
    )


@pytest.mark.parametrize(
    "kind",
    [
        "µm, percent",
        "columns",
        "columns, index",
        "rows, no header",
        "xlsx rows",
        "sli",
        "ENVI plot",
        "ECOSTRESS",
        "splib07",
    ],
)
def test_damaged_files_give_a_library_or_a_message(tmp_path, kind):
    path, random = FORMATS[kind](tmp_path), np.random.default_rng(0)
    originals = [(file, file.read_bytes()) for file in sorted(tmp_path.rglob("*.*"))]
    scraps = [
        b"",
        b",",
        b";",
        b'"',
        b"\n",
        b"\0",
        b"\xff\xfe",
        b"{",
        b"}",
        b"=",
        b"-",
        b"nan",
        b"1e999",
        b"9" * 30,
        b" ",
        b":",
    ]
    refused = 0
    for _ in range(150):
        file, content = originals[random.integers(len(originals))]
        damaged = bytearray(content[: random.integers(len(content)) + 1] if random.random() < 0.3 else content)
        for at in (random.random(random.integers(1, 5)) ** 3 * len(damaged)).astype(int):
            damaged[at : at + random.choice([0, 1, 30])] = scraps[random.integers(len(scraps))]
        file.write_bytes(damaged)
        try:
            library = unmix.read_library(path)
            assert library.spectra.shape[0] == len(library.names)
        except unmix.UnmixError:
            refused += 1
        file.write_bytes(content)
    assert refused > 0


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("SpecLib_BerlinUrbanGradient.txt", (75, 177)),
        ("excel_csv_example.csv", (6, 2151)),
        ("ribb00003.asd.txt", (1, 2151)),
        ("s06av95a_envi.hdr", (1365, 224)),
        ("splib07", (2, 2151)),
        ("vegSpec.sli", (2, 2151)),
        ("ecostress/a.spectrum.txt", (1, 561)),
    ],
)
def test_real_libraries(data, name, shape):
    library = unmix.read_library(data / "files/libraries" / name)
    assert library.spectra.shape == shape
    assert 299 < library.wavelength_nm.min() < 470 and np.nanmin(library.spectra) > -1000


def test_two_columns_without_a_header_are_one_spectrum(tmp_path):
    wavelengths, values = np.arange(420.0, 2400, 50), np.linspace(0.334, 0.6, 40)
    np.savetxt(tmp_path / "one.txt", np.column_stack([wavelengths, values]), fmt="%.6g")
    library = unmix.read_library(tmp_path / "one.txt")
    np.testing.assert_allclose(library.spectra, [values], atol=1e-6)
    np.testing.assert_array_equal(library.wavelength_nm, wavelengths)
