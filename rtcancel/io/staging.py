"""Output files that appear whole or not at all, and never in place of an input."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from rtcancel.core.errors import InputError

FOLDER_PREFIX = ".rtcancel-partial-"


def same_file(a: Path, b: Path) -> bool:
    """Whether two paths name one file, through links too."""
    try:
        return a.samefile(b)
    except OSError:
        return os.path.realpath(a) == os.path.realpath(b)


class Staging:
    """Holds the outputs of one run in hidden folders beside their final places.

    Leaving the `with` block normally moves them into place; leaving it by an exception deletes them.
    """

    def __init__(self, inputs: Iterable[Path] = (), *, force: bool = False) -> None:
        self._inputs = list(inputs)
        self._force = force
        self._folders: dict[Path, Path] = {}
        self._created: list[Path] = []
        self._moves: dict[Path, Path] = {}

    @property
    def paths(self) -> list[Path]:
        """The final paths reserved so far."""
        return list(self._moves)

    def check(self, path: Path) -> None:
        """Refuse a final path that would destroy something."""
        if any(same_file(path, other) for other in self._inputs):
            raise InputError(f"{path} is an input, and inputs are never overwritten. Choose another output.")
        if any(same_file(path, other) for other in self._moves):
            raise InputError(f"{path} would be written twice. Give each output its own name.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a device, not a file. Name a file as the output.")
        if os.path.lexists(path) and not self._force:
            raise InputError(f"{path} already exists. Add --force to overwrite it, or choose another name.")

    def reserve(self, path: Path) -> Path:
        """Where to write what will become `path`: the same file name, in a hidden folder.

        Files of one folder share the hidden one. They move in the reverse order of reservation, so reserve
        first the file that marks the whole as complete, such as a header.
        """
        try:
            self.check(path)
            if path.parent not in self._folders:
                self._created += reversed([folder for folder in path.parents if not folder.exists()])
                path.parent.mkdir(parents=True, exist_ok=True)
                self._folders[path.parent] = Path(tempfile.mkdtemp(prefix=FOLDER_PREFIX, dir=path.parent))
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}. Choose another place.") from None
        self._moves[path] = self._folders[path.parent] / path.name
        return self._moves[path]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if failure is None:
                for final, temporary in reversed(self._moves.items()):
                    if temporary.exists():  # a sink may reserve a file that it turns out not to need
                        temporary.replace(final)
        finally:
            for folder in self._folders.values():
                shutil.rmtree(folder, ignore_errors=True)
            for folder in reversed(self._created if failure else []):
                with contextlib.suppress(OSError):
                    folder.rmdir()
