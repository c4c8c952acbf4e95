"""The parameters and limits that several rules share."""

from typing import Any

from rtcancel.core.errors import InputError
from rtcancel.core.native import inline
from rtcancel.core.options import parameter

LOWEST_STEP = 0.02  # full steps; keeps a filter on coloured input converging once its error is small
MEMORY_LENGTHS = 4  # a step's memory in filter lengths: about as long as a full step takes to converge
MEMORY_SAMPLES = 200  # and its shortest, so that it still averages
NEGLIGIBLE = 1e-140  # its square is still a normal number


@inline
def flushed(value: float) -> float:
    """Zero for an average that has decayed so far that it would go denormal, which is slow to work with."""
    return value if abs(value) > NEGLIGIBLE else 0.0


def step_memory(rule: Any) -> float:
    return 1 - 1 / max(MEMORY_SAMPLES, MEMORY_LENGTHS * rule.taps)


STEP_MAX = parameter(lambda rule: rule.full_step, "highest step", low=0)
STEP_MIN = parameter(
    lambda rule: LOWEST_STEP * min(rule.step_max, rule.full_step) * rule.normalize, "lowest step", low=0
)
STEP_INITIAL = parameter(lambda rule: rule.step_max, "first step", low=0)


def check_limits(rule: Any) -> None:
    if rule.step_min > rule.step_max:
        raise InputError(
            f"{rule.name}: step_min ({rule.step_min:g}) is above step_max ({rule.step_max:g}). "
            "Lower the one or raise the other."
        )
