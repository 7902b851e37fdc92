"""Prints the closing table of a batch, on stdout."""

import sys
from collections.abc import Sequence

from unmix.running.batch import Outcome
from unmix.terminal.plain_text import print_text


def print_batch(outcomes: Sequence[Outcome]) -> None:
    width = max(len(outcome.cube) for outcome in outcomes) + 2
    print_text(f"{'Cube':<{width}}{'Status':<9}Result", sys.stdout)
    for outcome in outcomes:
        detail = outcome.error or outcome.folder
        if outcome.summary and "pixels" in outcome.summary:
            rsnr_db = outcome.summary["diagnostics"]["rsnr_db"]["median"]
            units = "spectra" if "tables" in outcome.summary else "pixels"
            detail += f" ({outcome.summary['pixels']['valid']:,} {units}, median RSNR {rsnr_db:.1f} dB)"
        # Not a boxed table: paths and reasons stay whole on one line, where they can be copied and searched.
        print_text(f"{outcome.cube:<{width}}{outcome.status:<9}{detail}", sys.stdout)
