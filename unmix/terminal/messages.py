"""Shows notes, errors and the progress bar, all on stderr."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING

from rich.console import Console
from rich.text import Text

from unmix.notes import logger
from unmix.readers.addresses import without_secrets
from unmix.running.batch import is_debugging
from unmix.terminal.native_output import native_stderr_switch

if TYPE_CHECKING:
    from rich.progress import Progress

_STAGES = {"plan": "Planning", "solve": "Unmixing", "write": "Writing", "report": "Drawing the report"}
_PREFIXES = {logging.WARNING: ("warning: ", "yellow"), logging.ERROR: ("error: ", "red")}


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Raise the error for the caller to handle, where rich would end the process."""
        raise BrokenPipeError


def plain_console(stderr: bool = False) -> Console:
    """Return a console that interprets no markup, because names from users' files pass through it."""
    return _Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def _progress_bar(console: Console) -> "Progress":
    """Return a bar with one hidden task. Only a run in a terminal waits for its import."""
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    bar.add_task("", total=1.0, visible=False)
    return bar


class Messages(logging.Handler):
    def __init__(self, quiet: bool) -> None:
        super().__init__(logging.WARNING if quiet else logging.INFO)
        self._console = plain_console(stderr=True)
        self._bar = _progress_bar(self._console) if self._console.is_interactive and not quiet else None
        self._mute_libraries: Callable[[bool], object] = lambda muted: None
        self._stage = ""

    def emit(self, record: logging.LogRecord) -> None:
        text = without_secrets(self.format(record))
        # A run goes on to its result even if nobody can read its messages.
        with suppress(OSError):
            self._console.print(Text.assemble(_PREFIXES.get(record.levelno, ""), text), soft_wrap=True)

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
