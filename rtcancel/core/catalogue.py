"""Finding the rules or updates of a package by name, without importing the others."""

import pkgutil
from importlib import import_module
from types import ModuleType
from typing import TypeVar

from rtcancel.core.options import Configurable

Entry = TypeVar("Entry", bound=Configurable)


def defined_in(module: ModuleType, base: type[Entry]) -> dict[str, type[Entry]]:
    """The subclasses of `base` that a module itself defines, by their names."""
    return {
        value.name: value
        for value in vars(module).values()
        if isinstance(value, type)
        and issubclass(value, base)
        and value is not base
        and value.__module__ == module.__name__
    }


def _modules(package: str) -> list[str]:
    return [module.name for module in pkgutil.iter_modules(import_module(package).__path__)]


def built_in(package: str, base: type[Entry]) -> dict[str, type[Entry]]:
    """Every subclass of `base` in the modules of a package."""
    found: dict[str, type[Entry]] = {}
    for module in _modules(package):
        found |= defined_in(import_module(f"{package}.{module}"), base)
    return found


def look_up(package: str, base: type[Entry], name: str) -> type[Entry] | None:
    """The subclass of `base` called `name`, which lives in the package's module of that name."""
    module = name.replace("-", "_")
    if module not in _modules(package):
        return None
    return next(iter(defined_in(import_module(f"{package}.{module}"), base).values()), None)
