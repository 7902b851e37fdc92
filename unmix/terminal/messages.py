"""Notes, errors and the progress bar, all on stderr."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.text import Text

from unmix.notes import logger

_STAGES = {"plan": "Planning", "solve": "Unmixing", "write": "Writing", "report": "Drawing the report"}
_PREFIXES = {logging.WARNING: ("warning: ", "yellow"), logging.ERROR: ("error: ", "red")}


def plain_console(stderr: bool = False) -> Console:
    """Names from users' files pass through it, so it interprets nothing."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


class Messages(logging.Handler):
    def __init__(self, quiet: bool) -> None:
        super().__init__(logging.WARNING if quiet else logging.INFO)
        self._console = plain_console(stderr=True)
        self._bar = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            console=self._console,
            transient=True,
            redirect_stdout=False,
        )
        self._shows_bar = self._console.is_interactive and not quiet
        self._stage, self._task = "", self._bar.add_task("", total=1.0, visible=False)

    def emit(self, record: logging.LogRecord) -> None:
        self._console.print(Text.assemble(_PREFIXES.get(record.levelno, ""), record.getMessage()), soft_wrap=True)

    def progress(self, stage: str, share: float) -> None:
        if stage != self._stage:
            self._stage = stage
            self._bar.reset(self._task, description=_STAGES[stage], visible=True)
        self._bar.update(self._task, completed=share)

    @contextmanager
    def shown(self) -> Iterator[None]:
        level = logger.level
        logger.addHandler(self)
        logger.setLevel(logging.INFO)
        # It would otherwise remark on its font cache, and on a home folder that it cannot write to.
        logging.getLogger("matplotlib").setLevel(logging.ERROR)
        try:
            if self._shows_bar:
                self._bar.start()
            yield
        finally:
            if self._shows_bar:
                self._bar.stop()
            logger.removeHandler(self)
            logger.setLevel(level)
