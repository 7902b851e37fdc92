"""Manages the output folder: one run writes at a time, and a new result replaces the old one whole or not at all."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from unmix.errors import OutputError, UnmixError
from unmix.notes import Note
from unmix.writers.lock import FolderBusyError, locked
from unmix.writers.ownership import SIDE_ENDINGS, SUMMARY, Ownership, raster_of


class OutputFolder:
    """Publishes whatever is written to its staging folder. `inputs` are files that must stay as they are."""

    def __init__(self, path: Path, inputs: Iterable[Path] = ()) -> None:
        self.path = path
        self._inputs = tuple(inputs)
        self._work = path / ".unmix-partial"
        self.store_path = self._work / "blocks.sqlite"
        self._staging = self._work / "staging"
        self._previous = self._work / "previous"
        # It lists the staged files. While it exists, publishing has begun and the next run must end it.
        self._manifest = self._work / "publish.json"

    def ownership(self) -> Ownership:
        return Ownership(self.path, self._inputs)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder for this run. On leaving, only results and resume state remain."""
        with ExitStack() as stack:
            created = [folder for folder in (self.path, *self.path.parents) if not os.path.lexists(folder)]
            stack.callback(_remove_if_empty, [self._work, *created])
            try:
                self._work.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(self._work))
            except FolderBusyError as remedy:
                raise OutputError(
                    f"{self.path}: another run is writing here. {remedy}, or choose another folder with -o."
                ) from None
            except OSError as error:
                cause = "a file has that name" if self.path.is_file() else (error.strerror or "").lower()
                raise OutputError(
                    f"{self.path}: cannot write there ({cause}). Choose another folder with -o."
                ) from None
            stack.callback(self._remove_leftovers)
            self._finish_publishing()
            yield

    def discard_blocks(self) -> None:
        for path in sorted(self._work.glob(self.store_path.name + "*")):  # the database first, as it refers to the rest
            path.unlink()

    def new_staging(self) -> Path:
        """Return an empty folder in which to write the results before `publish`."""
        self._remove_leftovers()
        self._staging.mkdir()
        return self._staging

    def staged(self) -> list[str]:
        """Return the names of the files to publish, in order, with the summary last."""
        return [*sorted(path.name for path in self._staging.iterdir() if path.name != SUMMARY), SUMMARY]

    def resolve_name_clashes(self) -> list[Note]:
        """Drop each staged file that must be skipped, and return a warning for every name that is taken."""
        ownership, texts = self.ownership(), {}
        for name in self.staged():
            if ownership.must_skip(name):
                (self._staging / name).unlink()
                texts[name] = "It is left alone, and that output is skipped; move it or use -o to get the output."
        for name in ownership.in_the_way(self.staged()):
            texts[name] = f"It is kept as {ownership.spare_name(name)}."
        return [
            Note("output", f"{self.path / name} is an input, or is not part of an unmix result. {text}", warning=True)
            for name, text in texts.items()
            # A side file is left or renamed with its raster, so the raster's warning covers it.
            if not (name.endswith(SIDE_ENDINGS) and raster_of(name) in texts)
        ]

    def publish(self) -> None:
        """Replace the earlier result with the staged files."""
        names, draft = self.staged(), self._manifest.with_suffix(".draft")
        draft.write_text(json.dumps(names))
        for path in (*(self._staging / name for name in names), draft):
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        try:
            draft.replace(self._manifest)
            self._finish_publishing()
        except KeyboardInterrupt:
            self._finish_publishing()
            raise

    def _finish_publishing(self) -> None:
        """Move the old files out and the new ones in, from wherever that stopped. Undo it all if a move fails."""
        if not self._manifest.exists():
            return
        names = json.loads(self._manifest.read_text())
        waiting = [name for name in names if (self._staging / name).exists()]
        ownership, renamed = self.ownership(), []
        published = set(names) - set(waiting)
        # The old summary leaves last, so that the old files are known for as long as any is left.
        old = [name for name in ownership.removable() if name not in published] if waiting else []
        name = SUMMARY
        try:
            self._previous.mkdir(exist_ok=True)
            for name in (name for name in ownership.in_the_way(waiting) if name not in published):
                renamed.append((spare := self.path / ownership.spare_name(name), self.path / name))
                (self.path / name).rename(spare)
            for name in old:
                (self.path / name).rename(self._previous / name)
            for name in waiting:
                if os.path.lexists(self.path / name):
                    raise FileExistsError("it is an input of this run, or appeared while the run was writing")
                (self._staging / name).replace(self.path / name)
        except OSError as error:
            cause = f"{self.path / name}: cannot be replaced ({error.strerror or error})."
            outcome = "Any earlier result is unchanged." if self._undo(names, renamed) else "The result is incomplete."
            raise UnmixError(
                f"{cause} {outcome} Close any program that has the file open, and run again with --resume."
            ) from error
        with suppress(OSError):  # the result is whole, and the next run tidies up
            self.discard_blocks()
            self._manifest.unlink()

    def _undo(self, names: list[str], renamed: list[tuple[Path, Path]]) -> bool:
        """Put the earlier result back, and return whether that worked. If not, the next run publishes the new one."""
        try:
            for name in names:
                if not (self._staging / name).exists():
                    (self.path / name).rename(self._staging / name)
            old = sorted(self._previous.glob("*"), key=lambda path: path.name != SUMMARY)
            for source, target in [*((path, self.path / path.name) for path in old), *renamed]:
                if os.path.lexists(source) and not os.path.lexists(target):
                    source.rename(target)
            self._manifest.unlink()
        except OSError:
            return False
        return True

    def _remove_leftovers(self) -> None:
        if not self._manifest.exists():
            for folder in (self._staging, self._previous):
                shutil.rmtree(folder, ignore_errors=True)
            self._manifest.with_suffix(".draft").unlink(missing_ok=True)


def _remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
