"""The mains canceller. `stream.py` shows how its parts fit together."""

from rtcancel.cancellers.mains.canceller import MainsCanceller

__all__ = ["MainsCanceller"]
