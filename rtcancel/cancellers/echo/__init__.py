"""Acoustic echo cancellation. channel.py shows how the parts fit together."""

from rtcancel.cancellers.echo.canceller import EchoCanceller

__all__ = ["EchoCanceller"]
