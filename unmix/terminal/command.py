"""Runs one command line, prints its closing table or JSON, and returns its exit code."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from unmix.errors import InputError, OutputError
from unmix.notes import logger
from unmix.options import parse_options
from unmix.readers.addresses import require_local
from unmix.readers.marks.opening import is_image_of_several_bands, open_endmember_source
from unmix.running.failures import describe_failure, is_debugging
from unmix.running.single_cube import unmix_file
from unmix.terminal.messages import Messages
from unmix.terminal.tables import print_plan, print_result


def run_command(
    paths: Sequence[str], output: str | None, keywords: dict[str, Any], *, as_json: bool, quiet: bool
) -> int:
    messages = Messages(quiet)
    with messages.shown():
        try:
            cubes, library = _cubes_and_library(paths, keywords)
            require_local(library, "the library")
            if len(cubes) == 1:
                summary = unmix_file(cubes[0], library, output, progress=messages.progress, **keywords)
            else:
                from unmix.running.batch import run_batch

                options = parse_options(keywords)
                loaded = open_endmember_source(library, options)
                outcomes = run_batch(cubes, loaded, Path(output or "unmixed"), options, messages.progress)
        except Exception as error:
            if is_debugging():
                raise
            logger.error("%s", describe_failure(error))
            return 2 if isinstance(error, InputError | OutputError) else 1

    if len(cubes) == 1:
        if as_json:
            print(json.dumps(summary, indent=2))
        elif keywords.get("dry_run"):
            print_plan(summary)
        elif not quiet:
            print_result(summary)
        return 0
    failed = sum(outcome.status == "failed" for outcome in outcomes)
    if as_json:
        print(json.dumps({"failed": failed, "cubes": [asdict(outcome) for outcome in outcomes]}, indent=2))
    elif keywords.get("dry_run") or not quiet:
        from unmix.terminal.batch_table import print_batch

        for outcome in outcomes:
            if outcome.status == "planned" and outcome.summary:
                print_plan(outcome.summary)
                print()
        print_batch(outcomes)
    return 1 if failed else 0


def _cubes_and_library(paths: Sequence[str], keywords: dict[str, Any]) -> tuple[Sequence[str], str | None]:
    """Split off the last path as the library, unless --extract makes one needless and that path is a cube."""
    if "extract" in keywords and (len(paths) == 1 or is_image_of_several_bands(paths[-1], parse_options(keywords))):
        return paths, None
    return paths[:-1], paths[-1]
