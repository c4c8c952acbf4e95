"""How a step-size rule is declared."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtcancel.core.options import Configurable, parameter


class Signals(NamedTuple):
    """What a rule sees of one sample. With `normalize`, primary and reference are scaled to unit power."""

    error: float  # e(n), before the update
    primary: float  # d(n)
    energy: float  # x(n)'x(n)
    reference_power: float  # the running mean of x^2; 1 with `normalize`
    unit: float  # error * unit is in the primary's own units; 1 without `normalize`


class Vectors(NamedTuple):
    """What a rule also sees if its `next_step` takes a third argument. Each is as long as the weights."""

    regressor: NDArray[np.float64]  # x(n)
    direction: NDArray[np.float64]  # what the update would add to the weights at a step of 1
    memory: NDArray[np.float64]  # the rule's own; zero at the start


@dataclass(frozen=True)
class Variable:
    initial: float | Callable[[Any], float]


def state(initial: float | Callable[[Any], float] = 0.0) -> Any:
    """Declare a number that a rule keeps between samples. `initial` may be a function of the rule."""
    return Variable(initial)


class Rule(Configurable):
    """A step-size rule: parameters, state, and a `next_step` method, which is compiled.

    `next_step(self, now)` gets the `Signals` of one sample and returns the step to take on it. Each channel,
    and each frequency bin, has its own copy of the state.
    """

    source: ClassVar[str] = ""  # where it was published
    only_with: ClassVar[tuple[str, ...]] = ()  # the updates that it is limited to, if any
    variables: ClassVar[dict[str, Variable]] = {}
    next_step: ClassVar[Callable[..., float]]

    normalize: bool = parameter(
        True, "work on signals scaled to unit power; false is the paper to the letter"
    )
    taps: int  # the number of weights, over all references
    full_step: float  # the step at which the update converges fastest: 1 for nlms

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.variables = cls.variables | {k: v for k, v in vars(cls).items() if isinstance(v, Variable)}

    @property
    def largest_step(self) -> float | None:
        """The highest step that the parameters allow, where they name one."""
        return next((getattr(self, key) for key in ("step_max", "step") if key in self.parameters), None)
