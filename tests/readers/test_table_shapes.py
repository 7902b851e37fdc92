import unicodedata

import numpy as np
import openpyxl
import pytest
from products import braces, write_sli
from scenes import write_rows

import unmix
from unmix.readers.text.spreadsheet_text import from_spreadsheet_text, to_spreadsheet_text

NM = list(range(400, 1900, 10))  # more bands than the rows that show a table's layout
NAMES = ["grass", "litter", "soil"]
SPECTRA = np.random.default_rng(0).uniform(0.01, 0.6, (3, len(NM))).round(4)
ROWS = [[name, *spectrum] for name, spectrum in zip(NAMES, SPECTRA.tolist(), strict=True)]
COLUMNS = [[nm, *values] for nm, values in zip(NM, SPECTRA.T.tolist(), strict=True)]
LONG = [[name, nm, value] for name, *values in ROWS for nm, value in zip(NM, values, strict=True)]
PAIRS = [[cell for value in values for cell in (nm, value)] for nm, *values in COLUMNS]
REMARKS = [[f"Remark: measured under a lamp; dried, then sieved; line {n} of the log " * 9] for n in range(150)]


def numbered(rows, start=1, step=1):
    return [[start + step * at, *row] for at, row in enumerate(rows)]


def transposed(rows):
    return [list(column) for column in zip(*rows, strict=True)]


def read(tmp_path, rows, **saving):
    return unmix.read_library(write_rows(tmp_path / "a.txt", rows, **saving))


def read_text(tmp_path, text):
    (tmp_path / "a.txt").write_text(text, encoding="utf-8")
    return unmix.read_library(tmp_path / "a.txt")


def write_workbook(path, rows):
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row)
    workbook.save(path)
    return path


SHAPES = {
    "R, columns": [NAMES, *COLUMNS],
    "R, columns with row numbers": [["wavelength", *NAMES], *numbered(COLUMNS)],
    "R, columns with filtered row numbers": [["wl", *NAMES], *numbered(COLUMNS, 51, 2)],
    "R, columns padded by a spreadsheet": [[*NAMES, ""], *COLUMNS],
    "R, rows": [[f"X{nm}" for nm in NM], *ROWS],
    "R, rows with plain numbers": [NM, *ROWS],
    "R, rows with row numbers": [["name", *(f"X{nm}" for nm in NM)], *numbered(ROWS)],
    "R, rows with a class last": [[*(f"X{nm}" for nm in NM), "class"], *([*row, row[0]] for row in ROWS)],
    "R, long": [["sample", "wavelength", "reflectance"], *numbered(LONG)],
    "R, with remarks below the header": [NAMES, ["# in May"], ["Second campaign"], *COLUMNS],
    "long, with a total and stray capitals": [
        ["name", "wl", "value"],
        *([name.upper() if nm == 900 else name, nm, value] for name, nm, value in LONG),
        ["Total", 81000, 19.3],
    ],
    "numpy's header": [["#", "wavelength", *NAMES], *COLUMNS],
    "a separator ends each row of values": [["wavelength", *NAMES], *([*row, ""] for row in COLUMNS)],
    "untitled remarks end each row": [["wavelength", *NAMES], *([*row, "ok"] for row in COLUMNS)],
    "long": [["name", "wavelength", "reflectance"], *LONG],
    "long, by wavelength": [["variable", "wl", "value"], *sorted(LONG, key=lambda row: row[1])],
    "long, untitled quantity": [["species", "Wavelength (nm)", "HCRF"], *LONG],
    "long, with other numbers": [
        ["fid", "name", "wavelength", "mean", "sd", "latitude", "quality"],
        *numbered([*row, row[2] / 9, 45.5, "good" if row[1] < 1400 else "poor"] for row in LONG),
    ],
    "long, with band labels": [["name", "band", "value"], *([name, f"X{nm}", value] for name, nm, value in LONG)],
    "pairs": [["wavelength", "grass", "wavelength", "litter", "wavelength.2", "soil"], *PAIRS],
    "pairs, named over the wavelengths": [["grass", "", "litter", "", "soil", ""], *PAIRS],
    "long, as R melts a matrix": [["Var1", "Var2", "value"], *LONG],
    "long, with foreign titles, by wavelength": [["проба", "длина", "КСЯ"], *sorted(LONG, key=lambda row: row[1])],
    "pairs, named above": [["grass", "", "litter", "", "soil", ""], ["Wavelength (nm)", "%R"] * 3, *PAIRS],
    "remarks above columns": [*REMARKS, ["wavelength", *NAMES], *COLUMNS],
    "remarks above rows": [*REMARKS, ["name", *NM], *ROWS],
    "remarks above R's rows": [*REMARKS, [f"X{nm}" for nm in NM], *ROWS],
    "a database export": [
        ["File Name", *NAMES],
        *([f"Remark {letter}", *["dried in an oven for a night and then sieved"] * 3] for letter in "abcdefghijklmnop"),
        ["Place", "Oulu", "Finland", "Oulu", "Finland", "Oulu", "Finland"],
        ["Altitude", 170.5, "", ""],
        ["Scans", 0, 0, 0],
        ["Latitude", 61.8, 61.8, ""],
        *COLUMNS,
    ],
}


@pytest.mark.parametrize("delimiter", [",", "\t", " ", "xlsx"])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_library(tmp_path, shape, delimiter):
    rows = SHAPES[shape]
    if delimiter == "xlsx":
        library = unmix.read_library(write_workbook(tmp_path / "a.xlsx", rows))
    else:  # spaces cannot mark an empty cell
        library = read(tmp_path, rows, delimiter=";" if delimiter == " " and any("" in r for r in rows) else delimiter)
    assert list(library.names) == NAMES
    np.testing.assert_array_equal(library.wavelength_nm, NM)
    np.testing.assert_array_equal(library.spectra, SPECTRA)


def test_remarks_that_the_delimiter_splits_are_not_names(tmp_path):
    remarks = "Collected on 3 days, at 2 sites, by the lab, in May, 2024\n" * 200
    table = "\n".join(",".join(map(str, row)) for row in [["wavelength", *NAMES], *COLUMNS])
    library = read_text(tmp_path, remarks + table)
    assert list(library.names) == NAMES
    np.testing.assert_array_equal(library.spectra, SPECTRA)


def test_a_header_that_lacks_its_last_wavelength_is_not_shifted(tmp_path):
    with pytest.raises(unmix.InputError, match="row 2 has 151 cells"):
        read(tmp_path, [["name", *NM[:-1]], *ROWS])


@pytest.mark.parametrize(("inside", "between"), [(", ", "\t"), (",", "\t"), (",", " "), (",", ","), ("\t", "\t")])
def test_pairs_without_a_header(tmp_path, inside, between):
    text = "\n".join(between.join(f"{nm}{inside}{value}" for value in values) for nm, *values in COLUMNS)
    np.testing.assert_array_equal(read_text(tmp_path, text).spectra, SPECTRA)


def test_pairs_and_long_tables_may_have_a_grid_for_each_spectrum(tmp_path):
    short, long = np.arange(500, 700, 10), np.arange(405, 900, 10)
    pairs = [
        [*([short[at], short[at] / 1000] if at < len(short) else ["", ""]), nm, nm / 2000] for at, nm in enumerate(long)
    ]
    stacked = [["a", nm, nm / 1000] for nm in short] + [["b", nm, nm / 2000] for nm in long]
    for rows in ([["wl", "a", "wl", "b"], *pairs], pairs, [["name", "wl", "value"], *stacked]):
        library = read(tmp_path, rows)
        nm = library.wavelength_nm
        np.testing.assert_allclose(library.spectra, [np.where((nm >= 500) & (nm <= 690), nm / 1000, np.nan), nm / 2000])


def test_steadily_rising_spectra_are_not_taken_for_pairs(tmp_path):
    rows = [[nm / 1000, 0.1, nm / 1500, 0.3] for nm in NM]
    assert read(tmp_path, rows).spectra.shape == (3, len(NM))


def test_a_long_table_keeps_replicates_apart(tmp_path):
    library = read(tmp_path, [["class", "wavelength", "reflectance"], *(["sand", *row[1:]] for row in LONG)])
    assert library.classes == ("sand",) * 3
    np.testing.assert_array_equal(library.spectra, SPECTRA)


@pytest.mark.parametrize("order", [0, 1])
def test_a_long_table_with_two_quantities_asks_which(tmp_path, order):
    rows = [[*row, row[2] / 2] for row in sorted(LONG, key=lambda row: row[order])]
    with pytest.raises(unmix.InputError, match=r"which column holds the values \(up, down"):
        read(tmp_path, [["name", "wavelength", "up", "down"], *rows])


def test_spectra_that_are_coarse_or_start_late_do_not_make_a_table_long(tmp_path):
    rows = [[nm, round(a, 1), b if nm > 1800 else "NA", c] for nm, a, b, c in COLUMNS]
    library = read(tmp_path, [["wavelength", "sample 1", "sample 2", "mean"], *rows])
    assert library.names == ("sample 1", "sample 2", "mean")


@pytest.mark.parametrize("turn", ["rows", "columns", "long"])
@pytest.mark.parametrize(
    "bands",
    [
        ["B11", "B12", "B2", "B8", "B8A"],
        ["SR_B4", "SR_B2", "SR_B7", "SR_B5", "SR_B3"],
        ["NIR", "Red", "blue", "RedEdge", "SWIR 1"],
        ["B01", "B02", "B3N", "B04", "B05"],
    ],
    ids=lambda bands: bands[0],
)
def test_named_bands_keep_their_names_and_order(tmp_path, bands, turn):
    values = SPECTRA[:, :5].tolist()
    rows = [["name", "fid", *bands[:2], "ID", *bands[2:], "elevation"]]
    rows += [
        [name, at + 7, *row[:2], 3 * at, *row[2:], 0.5 + at]
        for at, (name, row) in enumerate(zip(NAMES, values, strict=True))
    ]
    if turn == "long":
        rows = [
            ["name", "band", "value"],
            *([n, b, v] for n, row in zip(NAMES, values, strict=True) for b, v in zip(bands, row, strict=True)),
        ]
    library = read(tmp_path, transposed(rows) if turn == "columns" else rows)
    assert (list(library.names), list(library.band_names), library.wavelength_nm) == (NAMES, bands, None)
    np.testing.assert_array_equal(library.spectra, values)


@pytest.mark.parametrize(
    ("text", "names", "bands"),
    [
        ("fid,band,a,b\n7,B4,0.1,0.2\n9,B8A,0.3,0.4", ("a", "b"), ("B4", "B8A")),
        ("band,wavelength,a,b\nB4,665,0.1,0.2\nB8A,865,0.3,0.4", ("a", "b"), ("B4", "B8A")),
        ("name,B4,B8\nred,0.1,0.3\ngreen,0.2,0.4", ("red", "green"), ("B4", "B8")),
        ("band,red,green\nB4,0.1,0.2\nB8,0.3,0.4", ("red", "green"), ("B4", "B8")),
        ("wavelength,B1,B2\n500,0.1,0.2\n600,0.3,0.4", ("B1", "B2"), None),
        (",quartz 45um,quartz 75um\n500,0.1,0.2\n600,0.3,0.4", ("quartz 45um", "quartz 75um"), None),
        ("name,Band_503,Band_600\na,0.1,0.3\nb,0.2,0.4", ("a", "b"), None),
        ("fid,class,B4,B8\n-,-,-,-\n1,a,0.1,0.3\n2,b,0.2,0.4", ("a", "b"), ("B4", "B8")),
        ("Spectra,2024\n,a,b\n500,0.1,0.2\n600,0.3,0.4", ("a", "b"), None),
        ("Red NIR\na 0.1 0.3\nb 0.2 0.4", ("a", "b"), ("Red", "NIR")),
    ],
)
def test_names_of_bands_and_of_spectra_are_told_apart(tmp_path, text, names, bands):
    library = read_text(tmp_path, text)
    assert (library.names, library.band_names) == (names, bands)
    np.testing.assert_array_equal(library.spectra, [[0.1, 0.3], [0.2, 0.4]])


@pytest.mark.parametrize("turn", ["rows", "columns", "long"])
@pytest.mark.parametrize("bands", ["XS1 XS2 XS3 SWIR", "R G B RE NIR", "Blue Green Red IR", "RED BROADNIR NIR SWIR1"])
def test_bands_of_unknown_name_beside_colours_are_kept(tmp_path, bands, turn):
    bands = bands.split()
    values = SPECTRA[:, : len(bands)].tolist()
    rows = [["name", "plot", *bands, "NDVI"], *([n, 1, *v, 0.3] for n, v in zip(NAMES, values, strict=True))]
    if turn == "long":
        rows = [
            ["name", "band", "value"],
            *([r[0], *pair] for r in rows[1:] for pair in zip(bands, r[2:], strict=False)),
        ]
    library = read(tmp_path, transposed([["band", *rows[0][1:]], *rows[1:]]) if turn == "columns" else rows)
    assert (list(library.names), list(library.band_names)) == (NAMES, bands)
    np.testing.assert_array_equal(library.spectra, values)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (",a,b\n1,0.1,0.5\n2,0.3,0.2\n3,0.2,0.4", ("a", "b")),
        ("a b\n1 0.1 0.5\n2 0.3 0.2\n3 0.2 0.4", ("a", "b")),
        (",M3,M4,M5\n0,0.1,0.3,0.2\n1,0.5,0.2,0.4", ("0", "1")),
        ("1,0.1,0.3,0.2\n2,0.5,0.2,0.4", ("1", "2")),
        ("band,channel,b\n1,0.1,0.5\n2,0.3,0.2\n3,0.2,0.4", ("channel", "b")),
    ],
)
def test_a_column_that_counts_is_no_band_and_no_spectrum(tmp_path, text, names):
    library = read_text(tmp_path, text)
    assert library.names == names
    np.testing.assert_array_equal(library.spectra, [[0.1, 0.3, 0.2], [0.5, 0.2, 0.4]])


@pytest.mark.parametrize("smooth", [True, False])
def test_a_matrix_numbered_both_ways_has_its_spectra_in_columns_only_if_they_are_smooth(tmp_path, smooth):
    matrix = (np.sin(np.arange(40)[:, None] / [5, 7, 9]) + 1).round(4) if smooth else SPECTRA.T[:40]
    library = read(tmp_path, [["", 0, 1, 2], *numbered(matrix.tolist(), 0)])
    np.testing.assert_array_equal(library.spectra, matrix.T if smooth else matrix)


def test_a_few_untitled_wavelengths_with_a_thousands_mark(tmp_path):
    library = read_text(tmp_path, ";a;b\n490;0,1;0,5\n842;0,3;0,2\n1.610;0,2;0,4\n2.190;0,1;0,3")
    assert (library.names, library.wavelength_nm.tolist()) == (("a", "b"), [490, 842, 1610, 2190])


def test_a_stray_byte_does_not_garble_the_rest_of_a_utf8_file(tmp_path):
    (tmp_path / "a.csv").write_bytes("name,400,500\nforêt,0.1,0.2\n".encode() + "béton,0.3,0.4\n".encode("cp1252"))
    library = unmix.read_library(tmp_path / "a.csv")
    assert library.names == ("forêt", "béton") and "cp1252" in library.notes[0].text


def test_a_short_header_over_names_that_repeat_is_not_taken_for_one_of_r(tmp_path):
    with pytest.raises(unmix.InputError, match=r"row 2, column 1 .* holds 'sand'"):
        read(tmp_path, [[f"X{nm}" for nm in NM], *(["sand", *row[1:]] for row in ROWS)])


def test_overlapping_detectors_do_not_split_the_spectra_of_a_long_table(tmp_path):
    rows = [row for row in LONG for _ in range(2 if row[1] in (990, 1000) else 1)]
    library = read(tmp_path, [["name", "wavelength", "reflectance"], *rows])
    np.testing.assert_array_equal(library.spectra, SPECTRA)


def test_a_first_band_with_no_values_keeps_its_place(tmp_path):
    library = read_text(tmp_path, "band,a,b\nB1,NA,\nB2,55,\nB3,56,59\nB4,40,30")
    assert library.band_names == ("B1", "B2", "B3", "B4")
    np.testing.assert_array_equal(library.spectra, [[np.nan, 55, 56, 40], [np.nan, np.nan, 59, 30]])


def test_sample_codes_are_not_band_names(tmp_path):
    codes = ["A1", "B1", "A2", "B2"]
    library = read(tmp_path, [["name", 1, 2, 3], *([code, 0.1, 0.3, 0.2] for code in codes)])
    assert (list(library.names), library.band_names) == (codes, None)


def test_an_envi_library_names_its_bands(tmp_path):
    fields = {"wavelength": "", "band names": "{B8A, B4}"}
    assert unmix.read_library(write_sli(tmp_path / "a.sli", SPECTRA[:, :2], NAMES, fields)).band_names == ("B8A", "B4")
    fields = {"wavelength": braces([865, 665]), "band names": "{Spectral Library}"}
    assert unmix.read_library(write_sli(tmp_path / "a.sli", SPECTRA[:, :2], NAMES, fields)).band_names is None


@pytest.mark.parametrize(
    "cells", [["0,125", "1,250", 0.375], ["'0.125", " 1.25 ", "37.5%"], ["1,25E-01", 1.25, "0,375"]]
)
def test_numbers_stored_as_text_in_a_workbook(tmp_path, cells):
    rows = [["name", "400", "500", 600, "700"], ["a", *cells, "n/a"]]
    library = unmix.read_library(write_workbook(tmp_path / "a.xlsx", rows))
    np.testing.assert_array_equal(library.spectra, [[0.125, 1.25, 0.375, np.nan]])


def test_names_that_differ_in_unicode_form_are_one(tmp_path):
    split = unicodedata.normalize("NFD", "pré")
    path = write_rows(
        tmp_path / "a.csv", [[split, 400, 500], ["pré", 0.1, 0.2], [split, 0.2, 0.1], ["ｐｒé", 0.3, 0.1]]
    )
    assert unmix.read_library(path, class_column="pré").classes == ("pré",) * 3


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["forêt", "été", "Straße 5 µm"]),
        ("cp1251", ["трава", "Почва сухая", "вода"]),
        ("koi8_r", ["трава", "Почва сухая", "вода"]),
        ("cp866", ["трава", "Почва сухая", "вода"]),
        ("cp932", ["草地", "アスファルト", "水"]),
        ("cp932", ["草地", "土壌", "森林"]),
        ("euc_jp", ["スギ", "アスファルト", "水田"]),
        ("gbk", ["水", "土", "草"]),
        ("gbk", ["植被", "土壤", "水体"]),
        ("cp950", ["植被", "土壤", "水體"]),
        ("cp949", ["잔디", "토양", "아스팔트"]),
    ],
)
def test_code_pages_are_detected_from_a_few_names(tmp_path, encoding, names):
    assert list(read(tmp_path, [["wavelength", *names], *COLUMNS], encoding=encoding).names) == names


@pytest.mark.parametrize("turn", [list, transposed])
def test_names_guarded_against_spreadsheets_read_back(tmp_path, turn):
    names = ["=SUM(A1)", "+ve", "-dry", "@site", "'=x", "''-y", "'tis", "a=b"]
    guarded = list(map(to_spreadsheet_text, names))
    assert not any(cell.startswith(tuple("=+-@")) for cell in guarded)
    assert list(map(from_spreadsheet_text, guarded)) == names
    rows = [["name", "class", "'=level", 400, 500, 600], *([cell, cell, cell, 0.1, 0.3, 0.2] for cell in guarded)]
    library = read(tmp_path, turn(rows))
    assert list(library.names) == list(library.classes) == list(library.metadata["=level"]) == names


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"x": [400, 500, 600],\n"y": [0.1, 0.2, 0.3]}', "is JSON"),
        ("[[400, 0.1],\n[500, 0.2]]", "is JSON"),
        ('{"x": [400, 500, 600],\n"y": [0.1, 0.2', "JSON is damaged"),
        ("<values>\n400 0.1\n500 0.2\n</values>", "XML"),
        ("##TITLE=a\n400 0.1\n500 0.2", "JCAMP"),
    ],
)
def test_other_formats_are_not_parsed_as_tables(tmp_path, text, words):
    with pytest.raises(unmix.InputError, match=f"a.txt.*{words}"):
        read_text(tmp_path, text)
