"""EDF, EDF+ and BDF files, read and written record by record."""

from rtcancel.io.edf.sink import EdfSink
from rtcancel.io.edf.source import EdfSource

__all__ = ["EdfSink", "EdfSource"]
