"""Picking a source or sink by a file's extension. Each format's code is imported only when it is used."""

from importlib import import_module
from pathlib import Path
from typing import Any

from rtcancel.core.errors import InputError, quote
from rtcancel.io.base import Header, ReadOptions, Sink, Source
from rtcancel.io.staging import Staging

PHYSIONET = "physionet:"
FORMATS = {
    "Audio": (".wav", ".rf64", ".w64", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".caf"),
    "Wfdb": (".hea",),
    "Edf": (".edf", ".bdf"),
    "Table": (".csv", ".tsv", ".txt"),
    "Npy": (".npy",),
}
EXTENSIONS = {extension: name for name, extensions in FORMATS.items() for extension in extensions}


def _load(name: str, role: str) -> Any:
    return getattr(import_module(f"rtcancel.io.{name.lower()}"), name + role)


def is_remote(location: str) -> bool:
    return location.lower().startswith(PHYSIONET)


def local_path(location: str) -> Path:
    """The file that a location names. A WFDB record may be named without `.hea`, or by its `.dat`."""
    if is_remote(location):
        from rtcancel.io.physionet import fetch_record

        return fetch_record(location[len(PHYSIONET) :])
    path = Path(location)
    if path.name and path.suffix.lower() not in EXTENSIONS:
        header = path.with_suffix(".hea") if path.suffix.lower() == ".dat" else Path(f"{path}.hea")
        if header.is_file():
            return header
    return path


def open_source(location: str, options: ReadOptions | None = None) -> Source:
    """Open a file or "physionet:DATABASE/RECORD". An unknown extension is tried as audio."""
    path = local_path(location)
    return _load(EXTENSIONS.get(path.suffix.lower(), "Audio"), "Source")(path, options or ReadOptions())


def check_extension(path: Path) -> None:
    if path.suffix.lower() not in EXTENSIONS:
        raise InputError(
            f"the extension of an output picks its format, and {quote(path.name)} has none that is known. "
            f"Use one of: {', '.join(EXTENSIONS)}."
        )


def open_sink(path: Path, header: Header, source: Source, staging: Staging) -> Sink:
    check_extension(path)
    return _load(EXTENSIONS[path.suffix.lower()], "Sink")(path, header, source, staging)
