"""The schema of where signals come from and go to."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from rtcancel.io.base import MAX_RATE, ReadOptions, Source
from rtcancel.io.formats import check_extension, open_source
from rtcancel.pipeline.fields import FilePath, Location, Section


class FileInput(Section):
    """A recording, with what its file does not say."""

    path: Location = Field(description="a file, or physionet:DATABASE/RECORD")
    rate: float | None = Field(None, gt=0, le=MAX_RATE, description="sampling rate in Hz, for CSV and .npy")
    encoding: str | None = Field(None, description="text encoding of a CSV file that is not Unicode")
    decimal: Literal[".", ","] | None = Field(None, description="decimal mark of a CSV file")

    def open(self) -> Source:
        return open_source(self.path, ReadOptions(self.rate, self.encoding, self.decimal))


def _long_form(value: Any) -> Any:
    return {"path": value} if isinstance(value, str | os.PathLike) else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _writable(path: str) -> str:
    check_extension(Path(path))
    return path


Input = Annotated[FileInput, BeforeValidator(_long_form, json_schema_input_type=str | FileInput)]
Output = Annotated[FilePath, AfterValidator(_writable)]
Outputs = Annotated[list[Output], BeforeValidator(_listed, json_schema_input_type=str | list[str])]
