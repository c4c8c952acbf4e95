"""Small numeric helpers for the mains kernel."""

import math

from rtcancel.core.native import inline, kernel
from rtcancel.core.program import Array

HOP_S = 0.04  # time between two updates. A measurement spans two hops, and so sees 25 Hz to either side
LARGEST_POWER = 1e120  # above this a measurement counts as missing, and below its inverse as silence
WIDE = 6  # columns from which a product is vectorised across them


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


@kernel
def multiply(left: Array, right: Array, out: Array, rows: int, depth: int) -> None:
    """out[:rows] = left[:rows, :depth] @ right[:depth]. `rows` and `depth` are even."""
    columns = right.shape[1]
    if columns < WIDE:
        for row in range(rows):
            for column in range(columns):
                total = 0.0
                for k in range(depth):
                    total += left[row, k] * right[k, column]
                out[row, column] = total
        return
    for row in range(rows):
        for column in range(columns):
            out[row, column] = 0.0
        for k in range(depth // 2):
            a, b = left[row, 2 * k], left[row, 2 * k + 1]
            for column in range(columns):
                out[row, column] += a * right[2 * k, column] + b * right[2 * k + 1, column]
