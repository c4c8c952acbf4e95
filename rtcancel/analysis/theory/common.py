"""What the models return, and the checks on what they are given."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtcancel.core.errors import InputError
from rtcancel.core.options import number

Values = NDArray[np.float64]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

MAX_MODEL_TAPS = 4096  # the models diagonalise a matrix of this order
TINY = 1e-100
_RANGES: dict[str, tuple[float, float]] = {  # any other number must be 0 or more
    "taps": (1, 1 << 24),
    "samples": (1, 10**8),
    "alpha": (0, 1),
    "alpha_initial": (0, 1),
    "beta": (0, 1),
    "delta": (0, 1),
    "colour": (-0.9999, 0.9999),
    "excess": (TINY, math.inf),
    "input_power": (TINY, math.inf),
    "offset": (-math.pi, math.pi),
}
_WHOLE = ("taps", "samples", "seed")
_NOT_NUMBERS = ("path", "update", "approximate")


class SteadyState(NamedTuple):
    excess: float  # the EMSE: error power above the noise; infinite where the filter diverges
    step: float  # the mean step


class LearningCurve(NamedTuple):
    """One value for each sample. Both are infinite from where the model diverges."""

    excess: Values
    step: Values


class StepBounds(NamedTuple):
    mean: float  # below this step the mean of the weights converges
    mean_square: float  # and below this one their variance


class Modes(NamedTuple):
    """A path and its input, in the eigenvectors of the input's correlation matrix R."""

    powers: Values  # the eigenvalues
    path: Values


def checked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Refuse keyword arguments that are not numbers in the range that goes with their name."""

    @functools.wraps(function)
    def call(*positional: Any, **named: Any) -> Result:
        for name, value in named.items():
            if name not in _NOT_NUMBERS and value is not None:
                named[name] = number(name, value, *_RANGES.get(name, (0, math.inf)), whole=name in _WHOLE)
        return function(*positional, **named)

    return call


def modes(path: ArrayLike, colour: float, input_power: float, kind: type = float) -> Modes:
    """For the input x(n) = colour x(n-1) + u(n), scaled to `input_power`."""
    try:
        taps: NDArray[Any] = np.asarray(path, kind)
    except (TypeError, ValueError):
        taps = np.empty(0)
    if taps.ndim != 1 or not 1 <= len(taps) <= MAX_MODEL_TAPS or not np.isfinite(taps).all():
        raise InputError(f"path must be an impulse response: a list of 1 to {MAX_MODEL_TAPS} finite numbers.")
    lags = np.arange(len(taps))
    powers, vectors = np.linalg.eigh(input_power * colour ** abs(lags[:, None] - lags))
    return Modes(powers, vectors.T @ taps)


def nlms_rho(taps: int) -> float:
    """tr(R) E[1 / x'x] for Gaussian input (Tiglea, Eq 17)."""
    if taps < 3:
        raise InputError(f"this model needs 3 taps or more, not {taps}: with fewer, 1 / x'x has no mean.")
    return taps / (taps - 2)
