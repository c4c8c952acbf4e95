"""Parameters declared once, with their default, range and help; and the specs that set them."""

import copy
import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from rtcancel.core.errors import InputError, quote, suggest

Spec = str | Mapping[str, Any]
_TRUTH = {
    "true": True,
    "yes": True,
    "on": True,
    "1": True,
    "false": False,
    "no": False,
    "off": False,
    "0": False,
}


@dataclass(frozen=True)
class Parameter:
    default: Any
    help: str
    low: float = -math.inf
    high: float = math.inf
    kind: type = float

    def parse(self, name: str, value: Any) -> Any:
        """`value`, which may be text, as this parameter's type and within its range."""
        if self.kind is bool:
            if (truth := _TRUTH.get(str(value).strip().lower())) is None:
                raise InputError(f"{name} must be true or false, not {quote(value)}.")
            return truth
        return number(name, value, self.low, self.high, whole=self.kind is int)

    @property
    def range(self) -> str:
        return "true or false" if self.kind is bool else _range(self.low, self.high)


def parameter(
    default: float | Callable[[Any], float | None] | None,
    help: str = "",
    *,
    low: float = -math.inf,
    high: float = math.inf,
) -> Any:
    """Declare a parameter: a float, unless its default is a bool or it is annotated as `int`.

    The default may be a function of the object itself, which then has `taps`, `full_step` and the parameters
    declared before this one. A default of None means "not given", which compiled code sees as NaN.
    """
    return Parameter(default, help, low, high, bool if isinstance(default, bool) else float)


def _range(low: float, high: float) -> str:
    if high == math.inf:
        return "any" if low == -math.inf else f"{low:.10g} or more"
    return f"{high:.10g} or less" if low == -math.inf else f"{low:.10g} to {high:.10g}"


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, whole: bool = False
) -> Any:
    """`value` as a finite float (or an int, if `whole`) from `low` to `high`; otherwise an InputError."""
    try:
        result = (
            float(value)
            if isinstance(value, str | numbers.Real) and not isinstance(value, bool)
            else math.nan
        )
    except (ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result) or (whole and not result.is_integer()):
        raise InputError(f"{name} must be a {'whole ' if whole else ''}number, not {quote(value)}.")
    if not low <= result <= high:
        raise InputError(f"{name} must be {_range(low, high)}, not {result:.10g}.")
    return int(result) if whole else result


def split_spec(spec: Spec) -> tuple[str, dict[str, Any]]:
    """The name and settings in "name:key=value,key=value", or in a mapping with a "name"."""
    if isinstance(spec, Mapping):
        settings = {str(key): value for key, value in spec.items()}
        if not isinstance(name := settings.pop("name", None), str):
            raise InputError('a rule or update given as a mapping needs a "name", as in {name: nrvss}.')
        return name.strip(), settings
    # A file's path may hold colons of its own.
    colon = spec.find(":", spec.lower().rfind(".py") + 1)
    name, listed = (spec, "") if colon < 0 else (spec[:colon], spec[colon + 1 :])
    settings = {}
    for item in filter(str.strip, listed.split(",")):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals:
            raise InputError(
                f"{quote(item)} in {quote(spec)} is not key=value. Write name:key=value,key=value."
            )
        if key in settings:
            raise InputError(f"{quote(key)} is set twice in {quote(spec)}. Keep one.")
        settings[key] = value
    return name.strip(), settings


class Configurable:
    """The base of rules and updates: a name, a docstring and declared parameters."""

    name: ClassVar[str]
    parameters: ClassVar[dict[str, Parameter]] = {}

    def __init_subclass__(cls) -> None:
        annotations = inspect.get_annotations(cls)
        cls.parameters = cls.parameters | {
            key: replace(value, kind=int) if annotations.get(key) in (int, "int") else value
            for key, value in vars(cls).items()
            if isinstance(value, Parameter)
        }
        if "name" not in vars(cls):
            cls.name = cls.__name__.lower()

    def __init__(self, /, **settings: Any) -> None:
        self.given: dict[str, Any] = {}
        for key, value in settings.items():
            if key not in self.parameters:
                raise InputError(
                    f"{self.name} has no parameter {quote(key)}. {suggest(key, self.parameters)}"
                )
            if value is not None:
                self.given[key] = self.parameters[key].parse(f"{self.name}: {key}", value)
        for key, declared in self.parameters.items():
            setattr(self, key, self.given.get(key, None if callable(declared.default) else declared.default))

    def resolved(self, **context: Any) -> Self:
        """A checked copy that has `context` as attributes and a value for every automatic default."""
        result = copy.copy(self)
        vars(result).update(context)
        for key, declared in self.parameters.items():
            if key not in self.given and callable(declared.default):
                setattr(result, key, declared.default(result))
        result.check()
        return result

    def check(self) -> None:
        """Raise InputError for parameters that do not fit one another."""

    @classmethod
    def summary(cls) -> str:
        """The first line of the docstring."""
        return (cls.__doc__ or "").strip().partition("\n")[0]

    def __str__(self) -> str:
        """The spec that builds this object again."""
        settings = ",".join(f"{key}={str(value).lower()}" for key, value in sorted(self.given.items()))
        return f"{self.name}:{settings}" if settings else self.name

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in self.given.items())})"
