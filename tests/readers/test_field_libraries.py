import json
import pickle
import sqlite3
import struct
from contextlib import closing

import numpy as np
import pytest
from products import write_ecostress
from scenes import write_rows

import unmix
from unmix.readers.libraries.loading import load_library
from unmix.readers.text.numbers import number_block

NM = np.arange(350.0, 2501, 5)
SMOOTH = 0.3 + 0.1 * np.sin(NM / 300)
PANEL = 1000 + NM


def write_asd(path, reflectance=SMOOTH, quantity=1, version=b"as7", dtype="<f8", referenced=True):
    header = bytearray(version.ljust(484, b"\0"))
    header[186], header[199] = quantity, {"<f4": 0, "<f8": 2}[dtype]
    struct.pack_into("<2f", header, 191, NM[0], 5)
    struct.pack_into("<H", header, 204, len(NM))
    struct.pack_into("<2f", header, 444, 1000, 1800)
    body = reflectance.astype(dtype).tobytes()
    if version != b"ASD":
        between = struct.pack("<h16xH", -referenced, 5) + b"panel"
        body = (reflectance * PANEL).astype(dtype).tobytes() + between + (referenced * PANEL).astype(dtype).tobytes()
    path.write_bytes(header + body)
    return path


def write_sig(path, reflectance=SMOOTH, nm=NM, mark="."):
    rows = "".join(f"{x:.1f}  200.00  {200 * y:.2f}  {100 * y:.5f}\n" for x, y in zip(nm, reflectance, strict=True))
    path.write_text("/*** Spectra Vista SIG Data ***/\nintegration= 70, 40, 10\ndata= \n" + rows.replace(".", mark))
    return path


def write_sed(path, columns):
    rows = "".join("\t".join(f"{value:.8E}" for value in row) + "\n" for row in zip(NM, *columns.values(), strict=True))
    path.write_text(
        f"Comment: \nVersion: 2.3\nChannels: {len(NM)}\nData:\n" + "\t".join(["Wvl", *columns]) + "\n" + rows
    )
    return path


SIGNALS = {"Rad. (Ref.)": PANEL, "Rad. (Target)": SMOOTH * PANEL}
INSTRUMENTS = {
    "ASD": lambda f: write_asd(f / "a.asd"),
    "ASD, raw with a reference": lambda f: write_asd(f / "a.asd", quantity=0),
    "ASD, first version": lambda f: write_asd(f / "a.asd", version=b"ASD", dtype="<f4"),
    "SVC": lambda f: write_sig(f / "a.sig"),
    "SVC, decimal commas": lambda f: write_sig(f / "a.sig", mark=","),
    "sed, percent": lambda f: write_sed(f / "a.sed", {"Chan.#": NM * 0, **SIGNALS, "Reflect. %": 100 * SMOOTH}),
    "sed, fraction": lambda f: write_sed(f / "a.sed", {"Reflect. [1.0]": SMOOTH}),
    "sed, signals only": lambda f: write_sed(f / "a.txt", SIGNALS),
}


@pytest.mark.parametrize("kind", INSTRUMENTS)
def test_an_instrument_file_is_one_spectrum_of_reflectance(tmp_path, kind):
    library = load_library(INSTRUMENTS[kind](tmp_path), None)
    assert (library.names, library.scale) == (("a",), 1)
    np.testing.assert_array_equal(library.wavelength_nm, NM)
    np.testing.assert_allclose(library.spectra, [SMOOTH], atol=1e-6)


def test_overlapping_detectors_are_cut_in_the_middle(tmp_path):
    nm = np.concatenate([np.arange(900.0, 1021, 2), np.arange(981.0, 1100, 4)])
    library = unmix.read_library(write_sig(tmp_path / "a.sig", np.where(nm % 2, 0.3, 0.2), nm))
    np.testing.assert_array_equal(library.wavelength_nm, [*range(900, 1001, 2), *range(1001, 1100, 4)])
    np.testing.assert_allclose(library.spectra[0], np.where(library.wavelength_nm > 1000, 0.3, 0.2))


def test_steps_between_detectors_are_read_as_stored_and_levelled_for_a_run(tmp_path):
    stepped = SMOOTH * np.select([NM <= 1000, NM > 1800], [1.08, 0.9], 1)
    stored = unmix.read_library(write_asd(tmp_path / "a.asd", stepped))
    np.testing.assert_allclose(stored.spectra, [stepped])
    levelled = load_library(stored, None)
    np.testing.assert_allclose(levelled.spectra, [SMOOTH], rtol=1e-3)
    assert "1000 nm" in levelled.notes[-1].text
    assert load_library(levelled, None) is levelled


def test_noise_at_a_join_is_not_taken_for_a_step(tmp_path):
    noisy = SMOOTH + np.random.default_rng(0).normal(0, 0.05, len(NM))
    np.testing.assert_allclose(load_library(write_asd(tmp_path / "a.asd", noisy), None).spectra, [noisy])


def test_a_small_offset_in_a_dark_spectrum_is_not_levelled(tmp_path):
    dark = np.where(NM > 1800, 0.018, 0.02)
    np.testing.assert_allclose(load_library(write_asd(tmp_path / "a.asd", dark), None).spectra, [dark])


def test_subfolders_are_classes(tmp_path):
    grass, soil = tmp_path / "campaign/grass", tmp_path / "campaign/soil/day 2"
    grass.mkdir(parents=True)
    soil.mkdir(parents=True)
    write_asd(grass / "g1.asd")
    write_rows(grass / "g1.asd.txt", [["Wavelength", "g1.asd"], *zip(NM, SMOOTH, strict=True)])
    write_asd(grass / "sky.asd", quantity=4)
    (grass / "._g1.asd").write_bytes(b"as7\0")
    write_sig(soil / "s1.sig", SMOOTH / 2)
    write_rows(soil / "s2.csv", [["wavelength", "reflectance"], *zip(NM, SMOOTH / 4, strict=True)])
    (tmp_path / "log.txt").write_text("Sunny, 21 degrees")
    library = unmix.read_library(tmp_path)
    assert (library.names, library.classes) == (("g1", "s1", "s2"), ("grass", "soil", "soil"))
    np.testing.assert_allclose(library.spectra, [SMOOTH, SMOOTH / 2, SMOOTH / 4], atol=1e-6)
    assert [note.text[:34] for note in library.notes if note.warning] == ["sky.asd: skipped: holds irradiance"]


def test_an_asd_file_without_a_white_reference_is_refused(tmp_path):
    for path in (write_asd(tmp_path / "a.asd", quantity=0, referenced=False), tmp_path):
        with pytest.raises(unmix.InputError, match=r"a\.asd: holds raw counts, not reflectance"):
            unmix.read_library(path)


def test_ecostress_files_that_say_percent_and_hold_fractions(tmp_path):
    write_ecostress(tmp_path, [SMOOTH, SMOOTH / 100, SMOOTH / 15], ["a", "b", "dark"], NM)
    library = unmix.read_library(tmp_path)
    np.testing.assert_allclose(library.spectra[:, ::-1], [SMOOTH, SMOOTH, SMOOTH / 15])
    assert "b.spectrum.txt: says percent" in library.notes[0].text


@pytest.mark.parametrize("forms", [["%.4f"], ["%8.2f"], ["%.4f", "%.2f"], ["%.0f", "%.3f"], ["%.3e"], ["%.9f"]])
def test_blocks_of_numbers_parse_exactly_as_python_does(forms):
    values = np.random.default_rng(0).normal(0, 10.0 ** np.arange(-2, 10, 0.1))
    cells = [forms[at % len(forms)] % value for at, value in enumerate(values)]
    text = "title\n" + "".join(f"{x}\t{y}\n" for x, y in zip(cells[::2], cells[1::2], strict=True))
    assert number_block("a", text, 5, 2).ravel().tolist() == list(map(float, cells))


PROFILES = [
    {"x": [0.5, 0.6, 0.7], "y": [100, 200, None], "xUnit": "Micrometers"},
    None,
    {"x": [500, 600, 700], "y": [400, 500, 600], "xUnit": "nm", "bbl": [0, 1, 1]},
]
LABELS = [("a", "roof"), ("empty", "roof"), ("b", "tree")]


def write_geojson(path, profiles=PROFILES):
    features = [
        {"type": "Feature", "geometry": None, "properties": {"name": name, "cover": cover, "profiles": profile}}
        for (name, cover), profile in zip(LABELS, profiles, strict=True)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def write_geopackage(path, profiles=PROFILES, encode=lambda profile: json.dumps(profile).encode()):
    with closing(sqlite3.connect(path)) as database, database:
        database.executescript(
            "PRAGMA journal_mode = WAL; CREATE TABLE gpkg_contents (table_name, data_type);"
            "INSERT INTO gpkg_contents VALUES ('my spectra', 'features');"
            'CREATE TABLE "my spectra" (fid INTEGER PRIMARY KEY, geom, name, cover, profiles);'
        )
        rows = [(*labels, profile and encode(profile)) for labels, profile in zip(LABELS, profiles, strict=True)]
        database.executemany("""INSERT INTO "my spectra" VALUES (NULL, x'47500001', ?, ?, ?)""", rows)
    return path


FEATURES = {
    "GeoJSON": lambda f, *given: write_geojson(f / "a.geojson", *given),
    "GeoPackage": lambda f, *given: write_geopackage(f / "a #1.gpkg", *given),
    "GeoPackage, text": lambda f, *given: write_geopackage(f / "a.gpkg", *given, encode=json.dumps),
}


@pytest.mark.parametrize("kind", FEATURES)
def test_enmapbox_libraries(tmp_path, kind):
    path = FEATURES[kind](tmp_path)
    library = unmix.read_library(path, class_column="cover")
    assert (library.names, library.classes) == (("a", "b"), ("roof", "tree"))
    np.testing.assert_array_equal(library.wavelength_nm, [500, 600, 700])
    np.testing.assert_array_equal(library.spectra, [[100, 200, np.nan], [np.nan, 500, 600]])
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("kind", FEATURES)
def test_features_without_spectra_are_named_as_such(tmp_path, kind):
    with pytest.raises(unmix.InputError, match="points or polygons but no spectra"):
        unmix.read_library(FEATURES[kind](tmp_path, [None] * 3))


def test_pickled_spectra_are_not_opened(tmp_path):
    with pytest.raises(unmix.InputError, match="older EnMAP-Box encoding"):
        unmix.read_library(write_geopackage(tmp_path / "a.gpkg", encode=pickle.dumps))


@pytest.mark.parametrize("kind", ["ASD", "SVC", "sed, percent", "GeoJSON", "GeoPackage"])
def test_damaged_files_give_a_library_or_a_message(tmp_path, kind):
    path, random = (INSTRUMENTS | FEATURES)[kind](tmp_path), np.random.default_rng(0)
    content, refused = path.read_bytes(), 0
    for _ in range(40):
        damaged = bytearray(content[: random.integers(len(content)) + 1] if random.random() < 0.3 else content)
        for at in (random.random(3) ** 3 * len(damaged)).astype(int):
            damaged[at] = random.choice(list(b'\0\xff\n\t,-9"{'))
        path.write_bytes(damaged)
        try:
            assert load_library(path, None).spectra.size
        except unmix.InputError:
            refused += 1
    assert refused > 0


def test_a_real_asd_file_matches_the_vendors_export(data):
    export = np.loadtxt(data / "files/libraries/ribb00003.asd.txt", skiprows=1, delimiter=";")
    library = load_library(data / "files/field/ribb00003.asd", None)
    np.testing.assert_array_equal(library.wavelength_nm, export[:, 0])
    np.testing.assert_allclose(library.spectra[0], export[:, 1], rtol=0, atol=1e-12)


def test_the_real_geopackage_matches_the_same_library_in_envi_form(data):
    envi = unmix.read_library(data / "scenes/berlin/library_berlin.sli", class_column="level_3")
    library = unmix.read_library(data / "files/enmapbox/library_berlin.gpkg", class_column="level_3")
    assert (library.names, library.classes) == (envi.names, envi.classes)
    np.testing.assert_allclose(library.spectra, envi.spectra, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "shape", "first"),
    [
        ("field/darwin.sed", (1, 2151), 0.038833),
        ("field/1566060_15025_not_working.sed", (1, 2151), 1.922703 / 5.282287),
        ("field/250527_0942_R001_T002-de.sig", (1, 992), 0.0625),
        ("field/HR.020824.0000.sig", (1, 991), 0.0122),
        ("field/GrassClumpInSun00_02.txt", (3, 751), 0.012),
        ("specchio/Spectral_Space_1.csv", (4, 2151), 0.05671869),
        ("enmapbox/libraryWithBadBands.geojson", (2, 4), 95),
        ("ecostress_fractions", (2, 2826), 0.139),
    ],
)
def test_real_files(data, name, shape, first):
    library = unmix.read_library(data / "files" / name)
    assert library.spectra.shape == shape
    assert library.spectra[0, 0] == pytest.approx(first)
