"""The output folder: one run at a time, and final names only for complete files."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from unmix.errors import OutputError
from unmix.plan.outputs.layers import LAYERS

SUMMARY = "summary.json"
REPORT = "report.html"
_RASTERS = tuple(f"{layer}.tif" for layer in LAYERS)
# The summary comes last, so that a new summary always stands beside new rasters.
_RESULT_NAMES = (*_RASTERS, REPORT, SUMMARY)
# A GIS leaves statistics and overviews beside a raster, and would show them for its replacement.
_SIDE_FILES = tuple(name + ending for name in _RASTERS for ending in (".aux.xml", ".ovr"))


class OutputFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._work = path / ".unmix-partial"
        self.store_path = self._work / "blocks.sqlite"
        self._staging = self._work / "staging"
        self._manifest = self._work / "publish.json"

    def results(self) -> list[str]:
        return [name for name in _RESULT_NAMES if os.path.lexists(self.path / name)]

    def refuse_to_replace(self, inputs: Iterable[Path]) -> None:
        for name in self.results():
            result = self.path / name
            if result.is_dir() or (result.exists() and any(map(result.samefile, inputs))):
                cause = "a folder" if result.is_dir() else "an input of this run"
                raise OutputError(f"{result}: this is {cause}, and would be replaced. Choose another folder with -o.")

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder for this run. On leaving, only results and resume state remain."""
        created = [folder for folder in (self.path, *self.path.parents) if not os.path.lexists(folder)]
        # The operating system frees the lock when its holder dies, however that happens.
        lock = FileLock(self._work / "lock", timeout=0)
        try:
            try:
                self._work.mkdir(parents=True, exist_ok=True)
                lock.acquire()
            except Timeout:
                raise OutputError(
                    f"{self.path}: another run is writing here. Wait for it, or choose another folder with -o."
                ) from None
            except OSError as error:
                cause = "a file has that name" if self.path.is_file() else (error.strerror or "").lower()
                raise OutputError(
                    f"{self.path}: cannot write there ({cause}). Choose another folder with -o."
                ) from None
            try:
                self._finish_publishing()
                yield
            finally:
                self._release(lock)
        finally:
            for folder in created:
                with suppress(OSError):
                    folder.rmdir()

    def discard_blocks(self) -> None:
        for path in self._work.glob(self.store_path.name + "*"):
            path.unlink()

    def new_staging(self) -> Path:
        """An empty folder in which to write the results before `publish`."""
        shutil.rmtree(self._staging, ignore_errors=True)
        self._staging.mkdir()
        return self._staging

    def publish(self) -> None:
        """Once the manifest exists the new result counts: if the renames are cut short, the next run ends them."""
        names = [name for name in _RESULT_NAMES if (self._staging / name).exists()]
        draft = self._staging / self._manifest.name
        draft.write_text(json.dumps(names))
        for path in (*(self._staging / name for name in names), draft):
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        try:
            draft.replace(self._manifest)
        finally:
            self._finish_publishing()

    def _finish_publishing(self) -> None:
        if not self._manifest.exists():
            return
        names = json.loads(self._manifest.read_text())
        for name in (*_SIDE_FILES, *_RESULT_NAMES):
            if name not in names:
                (self.path / name).unlink(missing_ok=True)
            elif (self._staging / name).exists():
                (self._staging / name).replace(self.path / name)
        self.discard_blocks()
        self._manifest.unlink()

    def _release(self, lock: FileLock) -> None:
        if not self._manifest.exists():
            shutil.rmtree(self._staging, ignore_errors=True)
        # Removed while still held, so that no other run can lock a file that is about to vanish.
        with suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()
        with suppress(OSError):
            self._work.rmdir()
