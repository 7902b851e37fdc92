"""Shows notes, errors and the progress bar, all on stderr."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING

from unmix.notes import logger
from unmix.readers.addresses import without_secrets
from unmix.running.failures import is_debugging
from unmix.terminal.native_output import native_stderr_switch
from unmix.terminal.plain_text import print_text, printable

if TYPE_CHECKING:
    from unmix.terminal.live_display import LiveDisplay

_STAGES = {"plan": "Planning", "solve": "Unmixing", "write": "Writing", "report": "Drawing the report"}
_PREFIXES = {logging.WARNING: ("warning: ", "yellow"), logging.ERROR: ("error: ", "red")}
_FORCING_A_TERMINAL = ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE")


def _live_display(quiet: bool) -> "LiveDisplay | None":
    """Return a display if stderr is a terminal, or if the variables that rich obeys may say that it is."""
    if not (sys.stderr and sys.stderr.isatty()) and not any(map(os.environ.get, _FORCING_A_TERMINAL)):
        return None
    from unmix.terminal.live_display import LiveDisplay

    return LiveDisplay(with_bar=not quiet)


class Messages(logging.Handler):
    def __init__(self, quiet: bool) -> None:
        super().__init__(logging.WARNING if quiet else logging.INFO)
        self._display = _live_display(quiet)
        self._bar = self._display.bar if self._display else None
        self._mute_libraries: Callable[[bool], object] = lambda muted: None
        self._stage = ""

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(without_secrets(self.format(record)))
        prefix, colour = _PREFIXES.get(record.levelno, ("", ""))
        # A run goes on to its result even if nobody can read its messages.
        with suppress(OSError):
            if self._display:
                self._display.print(prefix, colour, text)
            else:
                print_text(prefix + text, sys.stderr)

    def progress(self, stage: str, share: float) -> None:
        if stage != self._stage:
            self._stage = stage
            # libtiff prints a line of its own for every write that a full disk refuses, past GDAL's error handling.
            self._mute_libraries(stage == "write" and not is_debugging())
            if self._bar:
                self._bar.reset(self._bar.task_ids[0], description=_STAGES[stage], visible=True)
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=share)

    @contextmanager
    def shown(self) -> Iterator[None]:
        level = logger.level
        logger.addHandler(self)
        logger.setLevel(logging.INFO)
        # matplotlib would otherwise remark on its font cache, and on a home folder that it cannot write to.
        logging.getLogger("matplotlib").setLevel(logging.ERROR)
        try:
            with native_stderr_switch() as self._mute_libraries, self._bar or nullcontext():
                yield
        finally:
            logger.removeHandler(self)
            logger.setLevel(level)
