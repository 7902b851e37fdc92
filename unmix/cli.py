"""Defines the `unmix` command. Nothing heavy is imported until there is work to do."""

import gc
import io
import os
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TextIO

import click

from unmix._version import __version__
from unmix.options import DECLARATIONS, flag
from unmix.options.declaration import MOST_USED, Declaration

_EXAMPLES = """\b
Examples:
  unmix cube.tif library.csv
  unmix cube.hdr library.sli --class-column level_3 -o maps
  unmix cube.tif library.csv --preset area --truth reference.tif
  unmix cube.tif samples.gpkg --class-column cover --preset area
  unmix cube.tif --extract 4 --identify library.csv
  unmix cube.tif library.csv --exclude 1340-1445,1790-1955 --dry-run
  unmix scenes/*.tif library.csv -o maps --resume

\b
Exit codes: 0 done; 2 bad input or usage; 1 any other failure, or some
cubes of a batch failed; 130 interrupted."""


def _click_option(name: str, declared: Declaration) -> click.Option:
    if declared.metavar is None:
        names = f"{flag(name)}/{flag('no_' + name)}" if declared.negatable else flag(name)
        return click.Option([names], is_flag=True, default=None, help=declared.help)
    # Values stay text here: `parse_options` checks them, for the command and for Python alike.
    return click.Option([flag(name)], metavar=declared.metavar, multiple=declared.repeatable, help=declared.help)


def _grouped_options() -> dict[str, list[click.Parameter]]:
    """Return the options of a run by section of --help, with the three that only the command has."""
    folder = "Default: <cube stem>_unmixed. Several cubes each get DIR/<cube stem> (default DIR: unmixed)."
    groups: dict[str, list[click.Parameter]] = {
        MOST_USED: [click.Option(["-o", "--output"], metavar="DIR", help=folder)]
    }
    for name, declared in DECLARATIONS.items():
        groups.setdefault(declared.group, []).append(_click_option(name, declared))
    groups["Output"] += [
        click.Option(["--json"], is_flag=True, help="Print JSON instead of the closing table."),
        click.Option(["--quiet"], is_flag=True, help="Print only warnings and errors (and --json)."),
    ]
    return groups


_GROUPS = _grouped_options()


class _GroupedCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Parse the arguments, accepting `--bounds` as four words too, as GDAL's tools do."""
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
@click.argument("paths", nargs=-1, metavar="CUBE [CUBE ...] [LIBRARY]")
@click.version_option(__version__, message="unmix %(version)s")
def _command(paths: tuple[str, ...], output: str | None, json: bool, quiet: bool, **keywords: Any) -> int:
    """Map how much of each LIBRARY material is in every pixel of each CUBE.

    Abundances are non-negative, sum to one and are sparse. They are written as GeoTIFFs on the cube's
    grid, beside diagnostics of the fit. LIBRARY holds spectra, or points, polygons or labels that mark pure
    places on the cube. With --extract it may be left out. CUBE may also be a satellite product, or a table of
    spectra.
    """
    if len(paths) < (2 if keywords["extract"] is None else 1):
        raise click.UsageError(
            "Give a cube and then a library, as in: unmix cube.tif library.csv. Without a library, add --extract auto"
        )
    from unmix.terminal.command import run_command

    given = {name: value for name, value in keywords.items() if value not in (None, ())}
    return run_command(paths, output, given, as_json=json, quiet=quiet)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command line, and return its exit code."""
    try:
        code = int(_command.main(arguments, prog_name="unmix", standalone_mode=False))
        if sys.stdout:
            sys.stdout.flush()
        return code
    except click.UsageError as error:
        message, code = f"error: {error.format_message()} (unmix --help lists the options)", 2
    except (click.Abort, KeyboardInterrupt):
        message, code = "Interrupted. Run again with --resume to continue from the finished blocks.", 130
    except BrokenPipeError:
        return 1  # the reader has stopped, as `head` does, and needs no message
    except OSError as error:
        if os.environ.get("UNMIX_DEBUG"):
            raise
        # A run reports its own errors, so this one came from printing.
        remedy = "Send it somewhere else; any finished result is saved, and --resume prints it again."
        message, code = f"error: cannot write to standard output ({error.strerror or error}). {remedy}", 1
    with suppress(OSError):
        click.echo(message, err=True)
    return code


def main() -> None:
    # Workers fill the cores, so BLAS need not spend start-up time and memory on threads of its own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects that stay, and searching them for garbage again and again would slow the start.
    gc.set_threshold(500_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name that the terminal cannot show must not fail a finished run
    code = run()
    gc.freeze()
    # A normal exit would wait for workers to finish unused blocks, and would complain of a stream that is closed.
    if not all([_flushed(sys.stdout), _flushed(sys.stderr)]) or code:
        os._exit(code)


def _flushed(stream: TextIO | None) -> bool:
    try:
        if stream:
            stream.flush()
    except OSError:
        return False
    return True
