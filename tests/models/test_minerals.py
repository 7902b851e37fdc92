import pickle
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from mineral_scenes import simulate_minerals, unmixed, without_water_bands, wrong_shares
from references import assert_on_simplex
from scenes import read_raster, read_summary, smooth_spectra, write_tiff
from scipy.optimize import approx_fprime, nnls

import unmix
from unmix.models.grouping import Grouping
from unmix.models.model import Model
from unmix.models.steps.gradient_smoothing import GradientSmoother
from unmix.models.steps.illumination import Illumination
from unmix.models.steps.smoothing import RADIUS
from unmix.plan.modelling.minerals.simplex import SimplexFit
from unmix.readers.libraries.mineral_names import mineral_names
from unmix.solvers.solution import SolverSettings

BANDS_NM = np.linspace(400, 2400, 80)
MINERALS = [f"{letter}{letter.lower()}lite" for letter in "ABCDEFGHIJKLMNOPQRST"]


def made_library():
    """Return four samples of each mineral, which share its absorption features but not their depth or continuum."""
    random = np.random.default_rng(0)
    centres, depths = random.uniform(450, 2350, (20, 5, 1)), random.uniform(0.15, 0.6, (20, 5, 1))
    features = np.repeat(depths * np.exp(-(((BANDS_NM - centres) / 45) ** 2)), 4, axis=0)
    continua = np.repeat(smooth_spectra(20, BANDS_NM), 4, axis=0) ** 0.3 * smooth_spectra(80, BANDS_NM, seed=1) ** 0.2
    spectra = continua * np.exp(-(features * random.uniform(0.8, 1.2, (80, 5, 1))).sum(axis=1))
    classes = np.repeat(MINERALS, 4).tolist()
    names = [f"{mineral} HS{index}" for index, mineral in enumerate(classes)]
    return unmix.Library(spectra, names, wavelength_nm=BANDS_NM, classes=classes)


LIBRARY = made_library()


def scene_of(case, seed=1, side=40, count=4, **keywords):
    return simulate_minerals(LIBRARY, case, seed, MINERALS[:16], count, side, **keywords)


def relabelled(scene, names, classes=None):
    library = unmix.Library(scene.library.spectra, names, wavelength_nm=BANDS_NM, classes=classes)
    return scene._replace(library=library)


def run(scene, **options):
    fractions, summary = unmixed(scene, preset="minerals", **options)
    return fractions, summary, summary["decisions"]["model"]


@pytest.mark.parametrize(
    ("case", "fit", "most_wrong"),
    [("none", "exact", 0.02), ("light", "exact", 0.02), ("gain", "calibrated", 0.02), ("sample", "adapted", 0.06)],
)
def test_each_kind_of_mismatch_is_recognised_and_allowed_for(case, fit, most_wrong):
    scene = scene_of(case)
    fractions, summary, model = run(scene)
    assert model["library_fit"] == fit and ("brightness" in summary["diagnostics"]) == (case != "none")
    assert wrong_shares(scene, fractions)[0] < most_wrong
    assert summary["diagnostics"]["rsnr_db"]["median"] == pytest.approx(35, abs=1)
    ranked = sorted(scene.minerals, key=lambda name: -fractions[name].mean())
    assert [(each["name"], each["firmness"]) for each in model["minerals"]] == [(name, "firm") for name in ranked]
    if case == "gain":
        np.testing.assert_allclose(model["gain"], scene.gain / np.median(scene.gain), atol=0.004)


def test_an_exact_library_is_recognised_in_a_scene_with_few_pixels():
    scene = scene_of("light", side=10)
    fractions, _, model = run(scene)
    noise = np.sqrt(np.mean(scene.pixels**2)) * 10 ** (-35 / 20)
    assert model["library_fit"] == "exact" and model["noise"][0] == pytest.approx(noise, rel=0.1)
    assert wrong_shares(scene, fractions)[0] < 0.03


def test_minerals_that_vary_are_kept_whole():
    scene = scene_of("varying", count=5, snr_db=50)
    fractions, _, model = run(scene)
    library = scene.library
    whole = [name for name, mineral in zip(library.names, library.classes, strict=True) if mineral in scene.minerals]
    assert model["library_fit"] == "approximate" and model["pruned_to"] == whole
    assert wrong_shares(scene, fractions)[0] < 0.6 * wrong_shares(scene, unmixed(scene, solver="fcls")[0])[0]


@pytest.mark.parametrize("case", ["light", "gain", "sample", "varying"])
def test_a_small_patch_of_a_rare_mineral_is_kept(case):
    scene = scene_of(case, side=176, count=5, snr_db=45)
    rare = LIBRARY.spectra[-1] * scene.gain * 0.7
    scene.pixels[101:103, 57:59] = rare + np.random.default_rng(0).normal(0, 0.003, (2, 2, 80))
    fractions, _, model = run(scene)
    assert fractions[MINERALS[-1]][101:103, 57:59].min() > 0.85 and fractions[MINERALS[-1]].mean() < 0.005
    assert {each["name"] for each in model["minerals"]} == {*scene.minerals, MINERALS[-1]}
    assert model["minerals"][-1]["maximum"] > 0.85 and model["minerals"][-1]["firmness"] == "firm"


def test_a_library_without_classes_is_grouped_by_name_and_keeps_its_bands():
    scene = scene_of("sample")
    fractions, _, model = run(relabelled(scene, scene.library.names))
    assert tuple(fractions) == scene.library.names
    assert {each["name"] for each in model["minerals"]} == set(scene.minerals)
    by_mineral = {each: sum(band for name, band in fractions.items() if name.startswith(each)) for each in MINERALS}
    assert wrong_shares(scene, by_mineral)[0] < 0.06


def test_names_that_say_nothing_leave_each_spectrum_on_its_own():
    scene = scene_of("sample")
    model = run(relabelled(scene, [f"spectrum {index}" for index in range(76)]))[2]
    named = [scene.library.classes[int(each["name"].split()[1])] for each in model["minerals"]]
    assert sorted(named) == sorted(scene.minerals)


def test_the_report_doubts_a_mineral_with_a_twin_and_names_the_twin(tmp_path):
    scene = scene_of("sample")
    library, doubled = scene.library, scene.minerals[0]
    twins = library.spectra[np.equal(library.classes, doubled)] * np.linspace(0.98, 1.02, 80)
    classes = [*library.classes, *["<b>Twin"] * len(twins)]
    library = unmix.Library(np.vstack([library.spectra, twins]), wavelength_nm=BANDS_NM, classes=classes)
    cube = write_tiff(tmp_path / "cube.tif", scene.pixels, BANDS_NM)
    summary = unmix.unmix_file(cube, library, tmp_path / "out", preset="minerals")
    (doubted,) = [each for each in summary["decisions"]["model"]["minerals"] if each["firmness"] != "firm"]
    assert doubted["firmness"] == "doubtful"
    assert {doubted["name"], doubted["confusable_with"][0]["name"]} == {doubled, "<b>Twin"}
    section = (tmp_path / "out/report.html").read_text(encoding="utf-8").split("<h2>Minerals")[1].split("<h2>")[0]
    assert "&lt;b&gt;Twin" in section and "<b>" not in section and all(name in section for name in scene.minerals)


@pytest.mark.parametrize(
    ("options", "diagnostics", "pruned"),
    [
        ({"shade": False}, set(), True),
        ({"shade": True}, {"shade"}, True),
        ({"prune": False}, {"brightness"}, False),
        ({"draws": 3, "max_endmembers": 2}, {"brightness"}, True),
    ],
)
def test_an_option_beside_the_preset_wins(options, diagnostics, pruned):
    fractions, summary, model = run(scene_of("gain", side=24), **options)
    assert {"shade", "brightness"} & set(summary["diagnostics"]) == diagnostics and ("pruned_to" in model) == pruned
    assert_on_simplex(np.stack(list(fractions.values()), axis=-1), 1e-5)


def test_with_every_part_turned_off_the_preset_is_the_default():
    scene = scene_of("light", side=12)
    np.testing.assert_equal(run(scene, prune=False, spatial=False, shade=False)[0], unmixed(scene)[0])


def test_the_plan_does_not_depend_on_the_layout_of_the_file_or_on_xarray(tmp_path):
    scene = scene_of("sample", side=48)
    scene.pixels[20:23, 5:30], scene.pixels[31, 40:42, 3] = np.nan, np.nan
    for name, layout in {"strips": {}, "tiles": {"tiled": True, "blockxsize": 16, "blockysize": 16}}.items():
        cube = write_tiff(tmp_path / f"{name}.tif", scene.pixels, BANDS_NM, **layout)
        unmix.unmix_file(cube, scene.library, tmp_path / name, preset="minerals", no_report=True)
    assert read_summary(tmp_path / "strips")["decisions"] == read_summary(tmp_path / "tiles")["decisions"]
    array = xr.DataArray(scene.pixels, dims=("y", "x", "band"), coords={"wavelength": ("band", BANDS_NM)})
    lazy = unmix.unmix_cube(array.chunk(y=20, x=13), scene.library, preset="minerals").abundances
    for name in ("strips", "tiles"):
        np.testing.assert_allclose(
            read_raster(tmp_path / name / "abundances.tif"), lazy.transpose("y", "x", ...), atol=1e-5
        )


def test_free_brightness_is_non_negative_least_squares():
    random, spectra = np.random.default_rng(0), LIBRARY.spectra[::16]
    pixels = random.dirichlet([0.3] * 5, 30) @ spectra * random.uniform(0.2, 3, (30, 1)) + random.normal(
        0, 0.01, (30, 80)
    )
    model = Model(spectra, np.arange(5), Grouping(np.arange(5)), replace(SolverSettings(), solver="fcls"))
    found = pickle.loads(pickle.dumps(model.with_step(Illumination()))).estimate(pixels)
    weights = np.array([nnls(spectra.T, pixel)[0] for pixel in pixels])
    np.testing.assert_allclose(found.weights, weights, atol=1e-5)
    np.testing.assert_allclose(found.abundances * found.extras["brightness"][:, None], weights, atol=1e-5)


def test_gradient_smoothing_keeps_slopes_edges_and_single_pixels_and_stays_within_the_halo():
    rows, cols = np.mgrid[:40, :40]
    clean = np.stack([5.0 * rows + 3 * cols, 30.0 * (cols > 19), 12.0 * ((rows == 9) & (cols == 9))], axis=-1)
    noisy, usable = clean + np.random.default_rng(0).normal(size=clean.shape), np.ones((40, 40), dtype=bool)
    smoother = GradientSmoother(np.zeros(3), np.ones(3), np.eye(3))
    context = smoother.context(noisy, usable)
    errors = (context[..., :3] - clean)[5:-5, 5:-5]
    assert (errors.std(axis=(0, 1)) < 0.65).all() and np.abs(errors).max() < 4
    np.testing.assert_allclose(smoother.context(noisy[10:], usable[10:])[RADIUS:], context[10 + RADIUS :], atol=1e-12)


def test_the_gradient_of_the_simplex_cost_matches_finite_differences():
    random = np.random.default_rng(0)
    corners = np.column_stack([np.ones(4), random.normal(size=(4, 3))])
    points = random.dirichlet([0.5] * 4, 50) @ corners + [0, 0.2, 0.2, 0.2] * random.normal(size=(50, 4))
    fit = SimplexFit(points, random.uniform(0.05, 0.2, 50), np.array([1, 2, 0.5, 0.3]), random.normal(size=(4, 9)))
    directions = random.normal(size=(4, 9))
    numerical = approx_fprime(corners.ravel(), lambda values: fit.cost(values.reshape(4, 4), directions)[0], 1e-7)
    np.testing.assert_allclose(fit.cost(corners, directions)[1].ravel(), numerical, rtol=1e-3, atol=1e-2)


def test_minerals_are_read_from_usgs_and_ecostress_names():
    expected = {
        "Alunite GDS84 Na03 s06av95a=a": "Alunite",
        "alunite HS295.3B": "Alunite",
        "splib07a_Alunite_SUSTDA-20_BECKb_AREF.txt": "Alunite",
        "s07_AV95_Kaolinite_CM9_BECKb_AREF": "Kaolinite",
        " splib07a Record=1234: Kaolinite CM9   BECKb AREF": "Kaolinite",
        "s07AV95a_Olivine_GDS70.a_Fo89_165um_BECKb_AREF": "Olivine",
        "splib07b_Topaz_Wigwam_Area_A_#10_BECKb_AREF": "Topaz",
        "Topaz HS184.3B": "Topaz",
        "Kaolinite Al_2Si_2O_5(OH)_4": "Kaolinite",
        "Talc Mg_3Si_4O_10(OH)_2": "Talc",
        "mineral.silicate.phyllosilicate.fine.tir.kaolinite_2.jhu.nicolet.spectrum": "Kaolinite",
        "Hematite_Thin_Film GDS27": "Hematite",
        "Muscovite-medlowAl CU91-250A": "Muscovite",
        "Calcite_REE-bearing WS319a": "Calcite",
        "Clinochlore_Fe GDS157": "Clinochlore",
        "Clinochlore GDS158": "Clinochlore",
        "Carbon_Black GDS68": "Carbon_Black",
        "Ammonio-Jarosite SCF-NHJ": "Ammonio-Jarosite",
        "Actinolite_Dolomit BR93-60B": "Actinolite_Dolomit",
        "Calcite.33+Epidote.67 GDS311": "Calcite+Epidote",
        "Alunite_NH4+Jaro NMNH145596A": "Alunite_NH4+Jaro",
        "Dolomite.5+Na-mont.5 AMX21": "Dolomite+Na-mont",
        "Alunite0.35K+.65Na CU91-217H": "Alunite",
        "Kaolin/Smect KLF506 95%K": "Kaolin/Smect",
        "H2O-Ice GDS136 77K": "H2O-Ice",
        "quartz2": "quartz",
        "17": "17",
    }
    assert dict(zip(expected, mineral_names(list(expected)), strict=True)) == expected


@pytest.mark.parametrize(("case", "most_wrong"), [("light", 0.03), ("gain", 0.08), ("sample", 0.2)])
def test_usgs_alteration_minerals(data, case, most_wrong):
    library = without_water_bands(unmix.read_library(data / "scenes/usgs1995/library.csv"))
    scene = simulate_minerals(library, case, 200, ("Kaolinite", "Alunite", "Muscovite", "Calcite", "Montmorillonite"))
    assert wrong_shares(scene, run(scene)[0])[0] < most_wrong
