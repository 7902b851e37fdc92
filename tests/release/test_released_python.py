"""A program written for release 0.1.0 still finds its names and can make its calls. More may be added."""

import dataclasses
import inspect
import json
import logging
from operator import attrgetter

import numpy as np
import pytest
from scenes import WAVELENGTHS, make_scene, read_summary

import unmix

# A default that need only exist, because its value is an empty container or is worked out later.
ANY = object()

SIGNATURES = {
    "unmix_file": lambda cube, library, output=None, *, progress=None, **options: ...,
    "unmix_cube": lambda cube, library, **options: ...,
    "open_cube": lambda path, *, wavelengths=None, cube_scale=None, nodata=None, bounds=None: ...,
    "read_library": lambda path, *, class_column=None: ...,
    "solve": lambda endmembers, spectra, *, solver="gpg", sparsity="auto", fixed_lambda=False, tol=None,
        max_iter=None, max_endmembers=None: ...,
    "Fit": lambda abundances, converged, iterations, sparsity, rmse, rsnr_db: ...,
    "Library": lambda spectra, names=(), *, classes=None, wavelength_nm=None, fwhm_nm=None, scale=None, metadata=ANY,
        source="library", files=(), notes=(): ...,
    "paper.solve": lambda endmembers, spectra, *, sparsity=1e-2, fixed_lambda=False, tol=1e-5, max_iter=3000,
        constants=None, start=None: ...,
    "paper.Constants": lambda *, alpha0=None, rho1=0.9, rho2=0.6, rho3=0.9, gamma1=None, gamma2=1e-5, delta1=4.0,
        delta2=1e-4: ...,
    "paper.Result": lambda abundances, converged, objective, sparsity, step: ...,
    "stochastic.transition_matrix": lambda distributions, *, sparsity=5e-4, fixed_lambda=False, tol=1e-6,
        max_iter=6000, constants=None: ...,
    "stochastic.boolean_networks": lambda transitions, *, solver="gpg", sparsity="auto", fixed_lambda=False: ...,
    "stochastic.BooleanNetworks": lambda probabilities, successors, objective: ...,
}  # fmt: skip
DIAGNOSTICS = {"rsnr_db", "rmse", "spectral_angle_deg", "endmember_count", "status"}


def test_the_public_names_are_exported():
    others = {"InputError", "OutputError", "UnmixError", "__version__"}
    assert {name for name in SIGNATURES if "." not in name} | others <= set(unmix.__all__) & set(dir(unmix))
    assert {"Constants", "Result", "solve"} <= set(unmix.paper.__all__)
    assert {"BooleanNetworks", "boolean_networks", "transition_matrix"} <= set(unmix.stochastic.__all__)
    assert isinstance(unmix.__version__, str) and hasattr(unmix.stochastic.BooleanNetworks, "matrix")


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_released_call_still_binds_in_the_same_way(name):
    now = inspect.signature(attrgetter(name)(unmix)).parameters
    released = inspect.signature(SIGNATURES[name]).parameters
    for position, old in enumerate(released.values()):
        if old.kind is old.VAR_KEYWORD:
            assert any(new.kind is new.VAR_KEYWORD for new in now.values())
            continue
        new = now[old.name]
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD), old.name
        assert old.kind is old.KEYWORD_ONLY or list(now).index(old.name) == position, old.name
        if old.default is not old.empty:
            assert new.default is not new.empty if old.default is ANY else new.default == old.default, old.name
    for new in now.values():
        optional = new.default is not new.empty or new.kind in (new.VAR_KEYWORD, new.VAR_POSITIONAL)
        assert new.name in released or optional, new.name


@pytest.mark.parametrize("name", [name for name in SIGNATURES if name.rpartition(".")[2][0].isupper()])
def test_dataclasses_keep_their_fields(name):
    fields = {field.name for field in dataclasses.fields(attrgetter(name)(unmix))}
    assert set(inspect.signature(SIGNATURES[name]).parameters) <= fields


def test_exceptions_keep_their_bases_and_their_occasions(pair, tmp_path):
    assert issubclass(unmix.UnmixError, Exception) and issubclass(unmix.OutputError, unmix.UnmixError)
    assert issubclass(unmix.InputError, unmix.UnmixError) and issubclass(unmix.InputError, ValueError)
    for keywords in ({"no_such_option": 1}, {"solver": "no such solver"}, {"mask": tmp_path / "missing.tif"}):
        with pytest.raises(unmix.InputError):
            unmix.unmix_file(*pair, tmp_path / "out", **keywords)
    unmix.unmix_file(*pair, tmp_path / "out", no_report=True)
    with pytest.raises(unmix.OutputError):
        unmix.unmix_file(*pair, tmp_path / "out")


def test_unmix_file_returns_the_summary_and_logs_without_printing(pair, tmp_path, monkeypatch, caplog, capsys):
    monkeypatch.chdir(tmp_path)
    library, calls = unmix.Library(make_scene().spectra, wavelength_nm=WAVELENGTHS), []
    with caplog.at_level(logging.INFO, logger="unmix"):
        summary = unmix.unmix_file(
            pair[0], library, progress=lambda *call: calls.append(call), no_report=True, spatial=True
        )
    assert summary == read_summary(tmp_path / "cube_unmixed")
    assert summary["rasters"]["abundances.tif"] == [f"spectrum {number}" for number in (1, 2, 3, 4)]
    assert ("solve", 1) in calls and all(0 <= share <= 1 for _, share in calls)
    assert any(record.name.partition(".")[0] == "unmix" for record in caplog.records)
    assert capsys.readouterr() == ("", "")


def test_xarray_objects_keep_their_names(pair):
    cube = unmix.open_cube(pair[0])
    assert cube.name == "reflectance" and cube.dims == ("band", "y", "x") and cube.chunks
    assert {"band", "y", "x", "wavelength", "spatial_ref"} <= set(cube.coords)
    assert cube.band[0] == 1 and cube.wavelength.units == "nm"

    assert {"abundances", *DIAGNOSTICS} <= set(unmix.unmix_cube(cube, pair[1]).data_vars)
    result = unmix.unmix_cube(cube, pair[1], draws=2, residuals=True, shade=True, normalize="brightness")
    dims = dict.fromkeys([*DIAGNOSTICS, "shade", "brightness"], ("y", "x")) | {
        "abundances": ("endmember", "y", "x"),
        "uncertainty": ("endmember", "y", "x"),
        "residuals": ("band", "y", "x"),
    }
    assert {name: result[name].dims for name in dims} == dims
    assert all(result[name].dtype == np.float32 and result[name].chunks for name in dims)
    assert list(result.endmember.values) == ["m0", "m1", "m2", "m3"]
    assert {"y", "x", "wavelength", "spatial_ref"} <= set(result.coords)
    assert {"unmix_version", "unmix_settings", "unmix_notes"} <= set(result.attrs)
    assert json.loads(result.unmix_settings)["draws"] == 2
