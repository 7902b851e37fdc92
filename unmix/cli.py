"""The `unmix` command: options in, exit code out. Nothing heavy is imported until there is work to do."""

import gc
import io
import os
import re
import sys
from collections.abc import Sequence
from typing import Any

import click

from unmix._version import __version__
from unmix.options import SOLVERS
from unmix.presets import PRESETS

_EXAMPLES = """\b
Examples:
  unmix cube.tif library.csv
  unmix cube.hdr library.sli --class-column level_3 -o maps
  unmix cube.tif library.csv --preset cover --truth reference.tif
  unmix cube.tif library.csv --exclude 1340-1445,1790-1955 --dry-run
  unmix scenes/*.tif library.csv -o maps --resume

\b
Exit codes: 0 done; 2 bad input or usage; 1 any other failure, or some
cubes of a batch failed; 130 interrupted."""


def _value(names: str, metavar: str, text: str) -> click.Option:
    # Values stay text here: `parse_options` checks them, for the command and for Python alike.
    return click.Option(names.split(), metavar=metavar, help=text)


def _switch(names: str, text: str) -> click.Option:
    return click.Option([names], is_flag=True, default=None, help=text)


_GROUPS: dict[str, list[click.Parameter]] = {
    "Solver": [
        _value("--solver", "|".join(SOLVERS), "gpg (default) is sparse and fast; gpg-paper is the paper's "
               "Algorithm 1, and slow; fcls is exact least squares with no sparsity penalty."),
        _value("--sparsity", "auto|LAMBDA", "Weight of the penalty. auto (default) follows each pixel's noise."),
        _switch("--fixed-lambda", "Keep gpg-paper from shrinking the weight as it goes. gpg never does."),
        _value("--tol", "NUMBER", "Stop when a step changes the abundances by less than this share."),
        _value("--max-iter", "N", "The most steps for one pixel."),
        _value("--max-endmembers", "K", "The most spectra in one pixel."),
    ],
    "Library": [
        _value("--class-column", "NAME", "The column that gives each spectrum's class (default: class)."),
        _switch("--per-spectrum", "One abundance band per spectrum, not per class."),
        _value("--library-scale", "NUMBER", "The stored value that means reflectance 1, such as 100."),
    ],
    "Cube": [
        _value("--cube-scale", "NUMBER", "The stored value that means reflectance 1, such as 10000."),
        _value("--nodata", "NUMBER", "The stored value that marks missing data."),
        _value("--mask", "FILE", "Unmix only where this raster is not zero."),
        _value("--wavelengths", "FILE", "The bands' wavelengths, a line each, optionally with FWHM."),
        _value("--exclude", "RANGES", "Wavelengths in nm to leave out, such as 1340-1445,1790-1955."),
        _value("--bounds", "LEFT,BOTTOM,RIGHT,TOP", "Unmix only this part, in the cube's coordinates."),
    ],
    "Model": [
        _value("--preset", "|".join(PRESETS), "cover suits several spectra per class; minerals suits a large library "
               "of which the scene holds few. An option beside a preset wins."),
        _value("--normalize", "brightness|none", "Compare shapes only; fractions become shares of the signal."),
        _switch("--shade/--no-shade", "Add a black endmember, and report fractions without it."),
        _value("--weighting", "variability|none", "Trust most what varies least within a class."),
        _value("--draws", "N", "Average N solutions with drawn spectra, and write uncertainty.tif."),
        _value("--seed", "N", "For the draws, and the sample that --prune and --spatial take (default: 0)."),
        _switch("--prune/--no-prune", "Solve with only the spectra that the scene holds."),
        _switch("--spatial/--no-spatial", "Reduce noise with similar neighbours; edges are kept."),
    ],
    "Output": [
        _value("-o --output", "DIR", "Default: <cube stem>_unmixed. Several cubes each get DIR/<cube stem> "
               "(default DIR: unmixed)."),
        _switch("--overwrite", "Replace a finished result."),
        _value("--truth", "FILE", "Score against a raster of true abundances, matched by band name."),
        _switch("--residuals", "Also write observed minus fitted spectra, as residuals.tif."),
        _switch("--cog", "Write cloud-optimised GeoTIFFs, with overviews."),
        _switch("--no-report", "Do not write report.html."),
        _switch("--json", "Print JSON instead of the closing table."),
        _switch("--quiet", "Print only warnings and errors (and --json)."),
        _switch("--dry-run", "Show what was understood and decided; solve and write nothing."),
    ],
    "Running": [
        _value("--workers", "N", "Threads to use (default: one per core)."),
        _value("--memory", "SIZE", "The memory to stay within, such as 4GB (default: 1GB)."),
        _value("--scheduler", "ADDRESS", "Solve on a dask.distributed cluster, such as tcp://HOST:8786."),
        _switch("--resume", "Skip finished cubes, and continue an interrupted one."),
    ],
}  # fmt: skip


class _GroupedCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Also takes `--bounds` as four words, the way GDAL's tools do."""
        if "--bounds" in args:
            first = args.index("--bounds") + 1
            edges = args[first : first + 4]
            if len(edges) == 4 and all(re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?,?", edge) for edge in edges):
                args = [*args[:first], " ".join(edges), *args[first + 4 :]]
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        grouped = [option for options in _GROUPS.values() for option in options]
        others = [option for option in self.get_params(ctx) if option not in grouped and option.name != "paths"]
        for title, parameters in (_GROUPS | {"Other": others}).items():
            with formatter.section(title):
                records = (parameter.get_help_record(ctx) for parameter in parameters)
                formatter.write_dl([record for record in records if record], col_max=26)


@click.command(
    "unmix",
    cls=_GroupedCommand,
    params=[option for options in _GROUPS.values() for option in options],
    epilog=_EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.argument("paths", nargs=-1, metavar="CUBE [CUBE ...] LIBRARY")
@click.version_option(__version__, message="unmix %(version)s")
def _command(paths: tuple[str, ...], output: str | None, json: bool, quiet: bool, **keywords: Any) -> int:
    """Map how much of each LIBRARY material is in every pixel of each CUBE.

    Abundances are non-negative, sum to one and are sparse. They are written as GeoTIFFs on the cube's
    grid, beside diagnostics of the fit.
    """
    if len(paths) < 2:
        raise click.UsageError("Give a cube and then a library, as in: unmix cube.tif library.csv")
    from unmix.terminal.command import run_command

    return run_command(paths[:-1], paths[-1], output, keywords, as_json=bool(json), quiet=bool(quiet))


def run(arguments: Sequence[str] | None = None) -> int:
    """The exit code of one command line."""
    try:
        return int(_command.main(arguments, prog_name="unmix", standalone_mode=False))
    except click.UsageError as error:
        click.echo(f"error: {error.format_message()} (unmix --help lists the options)", err=True)
        return 2
    except (click.Abort, KeyboardInterrupt):
        click.echo("Interrupted. Run again with --resume to continue from the finished blocks.", err=True)
        return 130


def main() -> None:
    # Workers fill the cores, so BLAS need not spend start-up time and memory on threads of its own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing numba and GDAL makes a million objects that stay; searching them for garbage costs half a second.
    gc.set_threshold(200_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name that the terminal cannot show must not fail a finished run
    code = run()
    gc.freeze()
    if code:
        # A normal exit would wait for the workers to finish blocks that nobody will use.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
