"""The eye-artefact canceller. `regression.py` is its default method, and `plain.py` runs any other update."""

from rtcancel.cancellers.ocular.canceller import OcularCanceller

__all__ = ["OcularCanceller"]
