from types import SimpleNamespace

import numpy as np
import pytest
from planning import cube_of, plan_of, unmixed, warnings_of
from scenes import make_scene, smooth_spectra

import unmix
from unmix.plan.outputs.abundance_bands import choose_output_bands
from unmix.plan.outputs.truth import pair_truth

NM = np.array([490.0, 560, 665, 842, 865, 1610, 2190])
SCENE = make_scene(count=3, wavelengths=NM)


def named(cube_names, library_names, bands=None, channels=None, cube_nm=None, library_nm=None, **options):
    """Unmix these bands of the scene against these channels of its library. By default they are the first."""
    cube_names, library_names = tuple(cube_names.split(",")), library_names.split(",")
    pixels = SCENE.pixels[..., bands or range(len(cube_names))]
    spectra = SCENE.spectra[:, channels or range(len(library_names))]
    library = unmix.Library(spectra, band_names=library_names, wavelength_nm=library_nm)
    return unmixed(cube_of(pixels, band_names=cube_names, wavelength_nm=cube_nm), library, **options)


def assert_solved_on(found, bands):
    expected = unmix.solve(SCENE.spectra[:, bands], SCENE.pixels[..., bands]).abundances
    np.testing.assert_allclose(found.abundances, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("cube_names", "library_names", "channels", "shared"),
    [
        ("B02,B03,B04,B08,B8A,B11,B12", "b11,b12,b2,b3,b4,b8,b8a", [5, 6, 0, 1, 2, 3, 4], range(7)),
        ("SR_B1,SR_B2,SR_B3,SR_B4,SR_B5", "B5,B4,B3,B2", [4, 3, 2, 1], [1, 2, 3, 4]),
        ("B1,B2,B3,B4,B5", "B2,B3,B4,B5", [1, 2, 3, 4], [1, 2, 3, 4]),
        ("B2,B3,B4,B8", "B12,B8,B4,B3,B2", [6, 3, 2, 1, 0], range(4)),
        ("B2,B3,B4,B8,SCL", "B8,B4,B3,B2", [3, 2, 1, 0], range(4)),
        ("Blue,Green,Red,Red edge,NIR", "nir08,RED,rededge,green,blue", [4, 2, 3, 1, 0], range(5)),
        ("band_1,band_2,band_3,band_4", "band_1,band_4,band_2,band_3", [0, 3, 1, 2], range(4)),
        ("Blue,Green,Red,RedEdge,NIR", "R,G,B,NIR,RE", [2, 1, 0, 4, 3], range(5)),
        ("Oa01_reflectance,Oa02_reflectance,Oa03_reflectance,Oa10_reflectance", "Oa10,Oa1,Oa3", [3, 0, 2], [0, 2, 3]),
        ("B2 (Blue),B3 (Green),Band 4 Red,B8 (NIR)", "NIR,Blue,Green,Red", [3, 0, 1, 2], range(4)),
        ("Band 1: B02,Band 2: B03,Band 3: B04,Band 4: B08", "B8,B2,B3,B4", [3, 0, 1, 2], range(4)),
        ("nbart_red,nbart_nir,nir08,swir16", "MIR1,NIR_narrow,NIR,Red", [3, 2, 1, 0], range(4)),
        ("uv,vis,ir,far", "Far,IR,UV,Vis", [3, 2, 0, 1], range(4)),
    ],
)
def test_named_bands_are_paired_in_any_order(cube_names, library_names, channels, shared):
    found = named(cube_names, library_names, channels=channels)
    assert_solved_on(found, list(shared))
    notes = " ".join(note.text for note in found.plan.notes)
    assert "by name" in notes and not warnings_of(found.plan)
    assert ("Dropped" in notes, "Left out" in notes) == (
        cube_names.count(",") >= len(shared),
        len(channels) > len(shared),
    )


@pytest.mark.parametrize(
    ("cube_names", "library_names", "warned"),
    [
        ("B2,B3,B4,B8", "band_1,band_2,band_3,band_4", False),
        ("B1,B2,B3,B4", "B2,B3,B4,B5", False),
        ("Band 1,Band 2,Band 3,Band 4", "Blue,Green,Red,NIR", False),
        ("b0,b1,b2,b3", "B1,B2,B3,B4", False),
        ("Layer (Band 1:a),Layer (Band 1:b),Layer (Band 1:c),Layer (Band 1:d)", "B2,B3,B4,B8", False),
        ("B2,B3,B4,B8", "b1_stack,b2_stack,b3_stack,b4_stack", False),
        ("stack_band_1,stack_band_2,stack_band_3,stack_band_4", "B2,B3,B4,B8", False),
        ("Band 1,Band 2,Band 3,Band 4", "Blue,Green,Red,NIR,moisture", False),
        (",,,", "B2,B3,B4,B8", False),
        ("B2,B3,B4,B8", "Blue,Green,Red,NIR", True),
        ("Band 1,Band 2,Band 3,Band 4", "B11,B12,B2,B3", True),
    ],
)
def test_positions_and_names_that_cannot_be_compared_pair_in_order(cube_names, library_names, warned):
    found = named(cube_names, library_names)
    assert_solved_on(found, range(4))
    assert ("Check the order" in warnings_of(found.plan)) == warned


@pytest.mark.parametrize(
    ("cube_names", "library_names", "words"),
    [
        ("B2,B3,B4,B8", "B2,B3,B4,B5", "only the cube has B8, and only the library has B5"),
        ("B2,B3,B4,B8", "B4,B5,B6,B7,B11", "conflict"),
        ("Blue,Green,Red,NIR", "Green,Red,RedEdge,NIR", "conflict"),
        ("Green,Red,NIR,SWIR1", "Green,Red,NIR,SWIR2", "conflict"),
        ("M3,M4,M5,M10", "M3,M4,M7,M11", "conflict"),
        ("B2,B3,B4,B04", "B2,B3,B4", "more than once"),
        ("Band 1,Band 2,Band 3,Band 4", "B2,B3,B4", "has 4 bands"),
    ],
)
def test_conflicting_names_stop_the_run(cube_names, library_names, words):
    with pytest.raises(unmix.InputError, match=words):
        named(cube_names, library_names)


def test_wavelengths_on_both_sides_beat_names():
    assert_solved_on(named("B2,B3,B4,B8", "B8,B4,B3,B2", cube_nm=NM[:4], library_nm=NM[:4]), range(4))


def test_a_cube_takes_the_wavelengths_of_the_channels_of_its_names():
    order = [4, 3, 2, 1, 0]
    found = named("B2,B3,B4,B8,B8A,B11", "B8A,B8,B4,B3,B2", channels=order, library_nm=NM[order], exclude="550-570")
    assert_solved_on(found, [0, 2, 3, 4])


@pytest.mark.parametrize(
    ("bands", "spectra", "classes", "options", "warned"),
    [
        (1, 4, None, {}, True),
        (1, 4, None, {"prune": True}, True),
        (3, 5, None, {}, True),
        (3, 4, None, {}, False),
        (3, 4, None, {"shade": True}, True),
        (6, 30, None, {"max_endmembers": 3}, False),
        (6, 30, list("abc") * 10, {}, False),
        (40, 60, None, {}, False),
    ],
)
def test_too_few_bands_for_the_endmembers_are_warned_of(bands, spectra, classes, options, warned):
    scene = make_scene(count=spectra, wavelengths=np.linspace(500, 2200, bands))
    plan = plan_of(cube_of(scene.pixels), unmix.Library(scene.spectra, classes=classes), **options)
    assert ("Too few bands" in warnings_of(plan)) == warned


@pytest.mark.parametrize(
    ("cube_nm", "fwhm_nm", "warned"),
    [(NM, None, True), (NM, np.full(7, 20.0), False), (np.arange(450.0, 2300, 10), None, False)],
)
def test_guessed_widths_of_a_few_bands_are_warned_of(cube_nm, fwhm_nm, warned):
    library_nm = np.arange(350.0, 2501)
    cube = cube_of(make_scene(wavelengths=cube_nm).pixels, wavelength_nm=cube_nm, fwhm_nm=fwhm_nm)
    plan = plan_of(cube, unmix.Library(smooth_spectra(4, library_nm), wavelength_nm=library_nm))
    assert ("FWHM" in warnings_of(plan)) == warned


def test_truth_names_pair_whatever_their_unicode_form():
    library = unmix.Library(SCENE.spectra, ["for\u00eat", "H\u2082O", "cafe\u0301"])
    truth = SimpleNamespace(names=["CAF\u00c9", "fore\u0302t", "H2O"])
    pairing = pair_truth("truth", truth, choose_output_bands(library, False), library, extracted=0)
    assert pairing.truth_band_of_output.tolist() == [1, 2, 0]


@pytest.mark.parametrize("width_nm", [0.5, 50])
def test_undeclared_band_widths_follow_the_fit(width_nm):
    fine, centres = np.arange(300.0, 2500, 5), np.arange(550.0, 2400, 50)
    spectra = smooth_spectra(3, fine) + 0.03 * np.sin(fine / np.array([[9], [11], [14]]))
    response = np.exp(-0.5 * ((fine - centres[:, None]) * 2.3548 / width_nm) ** 2)
    seen = spectra @ response.T / response.sum(axis=1)
    pixels = np.random.default_rng(0).dirichlet([1, 1, 1], (5, 5)) @ seen
    plan = plan_of(cube_of(pixels, wavelength_nm=centres), unmix.Library(spectra, wavelength_nm=fine))
    np.testing.assert_allclose(plan.match.endmembers, seen, atol=1e-4)
