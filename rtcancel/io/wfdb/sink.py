"""Writing a WFDB record."""

from pathlib import Path

from rtcancel.io.base import Header, Source
from rtcancel.io.staging import Staging
from rtcancel.io.switch import SwitchingSink
from rtcancel.io.wfdb.convert import ConvertingSink
from rtcancel.io.wfdb.copy import CopyingSink
from rtcancel.io.wfdb.source import WfdbSource


class WfdbSink(SwitchingSink):
    """`path` is the header. The signal, segment and annotation files go beside it, under its name."""

    def __init__(self, path: Path, header: Header, source: Source, staging: Staging) -> None:
        if isinstance(source, WfdbSource) and header.channels == source.header.channels:
            self.chosen = CopyingSink(path, source, staging)
        else:
            self.chosen = ConvertingSink(path, header, source, staging)
