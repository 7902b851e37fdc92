"""Draws coloured messages and the progress bar with rich. It is imported only when stderr is a terminal."""

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.text import Text


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Raise the error for the caller to handle, where rich would end the process."""
        raise BrokenPipeError


class LiveDisplay:
    def __init__(self, with_bar: bool) -> None:
        # It interprets no markup, because names from users' files pass through it.
        self._console = _Console(stderr=True, markup=False, emoji=False, highlight=False)
        self.bar = _progress_bar(self._console) if with_bar and self._console.is_interactive else None

    def print(self, prefix: str, colour: str, text: str) -> None:
        self._console.print(Text.assemble((prefix, colour), text), soft_wrap=True)


def _progress_bar(console: Console) -> Progress:
    """Return a bar with one hidden task."""
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    bar.add_task("", total=1.0, visible=False)
    return bar
