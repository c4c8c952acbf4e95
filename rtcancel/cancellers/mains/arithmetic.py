"""Small numeric helpers for the mains kernel."""

import math

from rtcancel.core.native import inline

HOP_S = 0.04  # time between two updates. A measurement spans two hops, and so sees 25 Hz to either side
LARGEST_POWER = 1e120  # above this a measurement counts as missing, and below its inverse as silence


@inline
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inline
def turn(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


@inline
def scaled(value: complex, factor: float) -> complex:
    """value * factor, without first making the factor complex."""
    return complex(value.real * factor, value.imag * factor)


@inline
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
