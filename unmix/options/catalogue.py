"""Declares every option once. The command's flags, the Python keywords and the summary's settings follow from it."""

from dataclasses import dataclass, field, fields

from unmix.options import parsers
from unmix.options.declaration import MOST_USED, Declaration, choice, input_file, switch, value
from unmix.options.presets import PRESETS
from unmix.solvers.catalogue import SOLVERS

_HOW_TO_RUN = {"changes_result": False, "files_only": True}


@dataclass(frozen=True)
class SolverOptions:
    """Holds the options that are handed to the solver."""

    solver: str = choice(
        "gpg", "Solver", SOLVERS, "; ".join(f"{name} {kind.help}" for name, kind in SOLVERS.items()) + "."
    )
    sparsity: str | float = value(
        "auto",
        "Solver",
        "auto|LAMBDA",
        parsers.sparsity,
        "Weight of the penalty. auto (default) follows each pixel's noise.",
    )
    fixed_lambda: bool = switch("Solver", "Keep gpg-paper from shrinking the weight as it goes. gpg never does.")
    tol: float | None = value(
        None, "Solver", "NUMBER", parsers.positive, "Stop when a step changes the abundances by less than this share."
    )
    max_iter: int | None = value(None, "Solver", "N", parsers.whole(1, 10**7), "The most steps for one pixel.")
    max_endmembers: int | None = value(None, "Solver", "K", parsers.whole(1, 10**6), "The most spectra in one pixel.")


# fmt: off
@dataclass(frozen=True)
class Options(SolverOptions):
    """Holds all options, as `parse_options` builds them. None leaves the choice to the program."""

    class_column: str | None = value(
        None, MOST_USED, "NAME", parsers.text,
        "The column that gives each spectrum's class (default: class). mineral groups by the start of each name.")
    extract: int | str | None = value(
        None, MOST_USED, "K|auto", parsers.count_or_auto,
        "Find K endmembers in the scene. It then needs no LIBRARY; with one, it finds K that the library lacks.")
    identify: str | None = value(
        None, "Library", "LIBRARY", parsers.text, "Name the extracted endmembers after their closest spectra there.",
        is_input_file=True)
    per_spectrum: bool = switch("Library", "One abundance band per spectrum, not per class.")
    library_scale: float | None = value(
        None, "Library", "NUMBER", parsers.positive, "The stored value that means reflectance 1, such as 100.")
    library_offset: float | None = value(
        None, "Library", "NUMBER", parsers.finite, "The reflectance to add to the library after scaling.")

    cube_scale: float | None = value(
        None, "Cube", "NUMBER", parsers.positive, "The stored value that means reflectance 1, such as 10000.")
    cube_offset: float | None = value(
        None, "Cube", "NUMBER", parsers.finite,
        "The reflectance to add after scaling: -0.1 for Sentinel-2, -0.2 for Landsat Collection 2.")
    nodata: float | None = value(None, "Cube", "NUMBER", parsers.number, "The stored value that marks missing data.")
    mask: str | None = input_file("Cube", "Unmix only where this raster is not zero.")
    cloud_mask: bool | None = switch(
        "Cube", "Leave out cloud, cirrus, cloud shadow and saturation by the product's own flags.", default=None,
        negatable=True, files_only=True)
    noise: str | None = input_file("Cube", "Each pixel's noise in each band, to weight by and for uncertainty.tif.")
    sensor: str | None = value(
        None, "Cube", "NAME", parsers.text,
        "The sensor of a stack that declares no wavelengths, such as sentinel2 or landsat8.")
    variable: str | None = value(
        None, "Cube", "NAME", parsers.text, "Which array of a netCDF, HDF5, Zarr or MATLAB file.", files_only=True)
    wavelengths: str | None = input_file("Cube", "The bands' wavelengths, a line each, optionally with FWHM.")
    exclude: tuple[tuple[float, float], ...] = value(
        (), "Cube", "RANGES", parsers.ranges, "Wavelengths in nm to leave out, such as 1340-1445,1790-1955.",
        repeatable=True, as_text=parsers.ranges_text)
    bounds: tuple[float, float, float, float] | None = value(
        None, "Cube", "LEFT,BOTTOM,RIGHT,TOP", parsers.bounds, "Unmix only this part, in the cube's coordinates.",
        files_only=True, as_text=parsers.numbers_text)

    preset: str | None = choice(
        None, MOST_USED, PRESETS,
        "; ".join(f"{name} {preset.help}" for name, preset in PRESETS.items()) + ". An option beside a preset wins.")
    mixing: str = choice(
        "linear", "Model", ("linear", "intimate"), "linear (default) is for patches side by side, intimate for grains "
        "in contact, which are unmixed as Hapke's albedo.")
    geometry: tuple[float, float] = value(
        (30.0, 0.0), "Model", "INCIDENCE,EMERGENCE", parsers.geometry,
        "The angles from the vertical in degrees, for intimate mixing (default: 30,0).", as_text=parsers.numbers_text)
    normalize: str = choice(
        "none", "Model", ("brightness", "none"), "Compare shapes only; fractions become shares of the signal.")
    shade: bool = switch("Model", "Add a black endmember, and report fractions without it.", negatable=True)
    weighting: str = choice("none", "Model", ("variability", "none"), "Trust most what varies least within a class.")
    draws: int = value(
        0, "Model", "N", parsers.whole(0, 1000), "Average N solutions with drawn spectra, and write uncertainty.tif.")
    seed: int = value(
        0, "Model", "N", parsers.whole(0, 2**32 - 1),
        "For the draws, and the samples of --extract, --prune and --spatial (default: 0).")
    prune: bool = switch("Model", "Solve with only the spectra that the scene holds.", negatable=True)
    spatial: bool = switch("Model", "Reduce noise with similar neighbours; edges are kept.", negatable=True)

    overwrite: bool = switch(MOST_USED, "Replace a finished result.", **_HOW_TO_RUN)
    truth: str | None = input_file("Output", "Score against true abundances: a raster, or a table for spectra.")
    residuals: bool = switch("Output", "Also write observed minus fitted spectra, as residuals.tif.")
    cog: bool = switch("Output", "Write cloud-optimised GeoTIFFs, with overviews.", files_only=True)
    no_report: bool = switch("Output", "Do not write report.html.", files_only=True)
    dry_run: bool = switch(MOST_USED, "Show what was understood from a sample, and write nothing.", **_HOW_TO_RUN)

    workers: int | None = value(
        None, "Running", "N", parsers.whole(1, 1024), "Threads to use (default: one per core).", **_HOW_TO_RUN)
    memory: int | None = value(
        None, "Running", "SIZE", parsers.memory, "The memory to plan for, such as 4GB (default: 1GB).",
        **_HOW_TO_RUN)
    scheduler: str | None = value(
        None, "Running", "ADDRESS", parsers.text, "Solve on a dask.distributed cluster, such as tcp://HOST:8786.",
        **_HOW_TO_RUN)
    resume: bool = switch("Running", "Skip finished cubes, and continue an interrupted one.", **_HOW_TO_RUN)

    # The names of the options that the user gave. A preset that decides a part by itself must leave these alone.
    given: frozenset[str] = field(default=frozenset(), compare=False)
# fmt: on


DECLARATIONS: dict[str, Declaration] = {
    each.name: each.metadata["option"] for each in fields(Options) if "option" in each.metadata
}
