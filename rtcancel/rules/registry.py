"""From a spec to a rule: built in, installed through an entry point, or in the user's own file."""

import hashlib
import sys
import traceback
from collections.abc import Mapping
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType

from rtcancel.core.catalogue import built_in, defined_in, look_up
from rtcancel.core.errors import InputError, quote, suggest
from rtcancel.core.options import Spec, split_spec
from rtcancel.rules.base import Rule

RuleSpec = Rule | type[Rule] | Spec

ENTRY_POINT_GROUP = "rtcancel.rules"
MAX_FILE_BYTES = 1 << 20


def make_rule(spec: RuleSpec) -> Rule:
    """The rule for an object, a class, "name:key=value,..." or a mapping."""
    if isinstance(spec, Rule):
        return spec
    if isinstance(spec, type) and issubclass(spec, Rule):
        return spec()
    if isinstance(spec, Path):
        spec = str(spec)
    if not isinstance(spec, str | Mapping):
        raise InputError(f'{quote(spec)} is not a rule. Give a Rule, or a spec such as "nrvss:alpha=0.9997".')
    name, settings = split_spec(spec)
    return find_rule(name)(**settings)


def split_rule_file(name: str) -> tuple[Path, str] | None:
    """The path and the rule's name in "FILE.py" or "FILE.py#NAME". None for any other name."""
    path, _, wanted = (name, "", "") if name.lower().endswith(".py") else name.rpartition("#")
    return (Path(path), wanted) if path.lower().endswith(".py") else None


def find_rule(name: str) -> type[Rule]:
    if file := split_rule_file(name):
        return _from_file(*file)
    if rule := look_up("rtcancel.rules", Rule, name.lower()):
        return rule
    installed = installed_rules()
    if name in installed:
        return load_installed(installed[name])
    known = [*built_in_rules(), *installed]
    raise InputError(f"no rule {quote(name)}. {suggest(name, known)} See: rtcancel algorithms")


def built_in_rules() -> dict[str, type[Rule]]:
    return built_in("rtcancel.rules", Rule)


def installed_rules() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}


def load_installed(point: EntryPoint) -> type[Rule]:
    try:
        rule = point.load()
    except Exception as error:
        raise InputError(
            f'rule "{point.name}" fails to load from {point.value}: {error}. Reinstall it.'
        ) from None
    if not (isinstance(rule, type) and issubclass(rule, Rule)):
        raise InputError(f'entry point "{point.name}" names {point.value}. Point it at a subclass of Rule.')
    return rule


def _from_file(path: Path, wanted: str) -> type[Rule]:
    found = defined_in(_run_file(path), Rule)
    if not found:
        raise InputError(f"{path} defines no rule. Write a subclass of rtcancel.Rule in it.")
    if wanted in found or (not wanted and len(found) == 1):
        return found[wanted] if wanted else next(iter(found.values()))
    if wanted:
        raise InputError(f"{path} has no rule {quote(wanted)}. {suggest(wanted, found)}")
    raise InputError(f"{path} defines several rules. Pick one as {path}#NAME, from: {', '.join(found)}.")


def _run_file(path: Path) -> ModuleType:
    """Run a rule file once for each version of its text."""
    try:
        with path.expanduser().open("rb") as file:
            source = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the rule file {path}: {error.strerror}. Check the path.") from None
    if len(source) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over {MAX_FILE_BYTES >> 20} MB. Give the rule a file of its own.")
    name = f"user_rule_{hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except Exception as error:
            del sys.modules[name]
            lines = [
                frame.lineno
                for frame in traceback.extract_tb(error.__traceback__)
                if frame.filename == str(path)
            ]
            line = lines[-1] if lines else getattr(error, "lineno", None) or 1
            cause = error.msg if isinstance(error, SyntaxError) else error
            raise InputError(f"{path}, line {line}: {type(error).__name__}: {cause}") from None
    return sys.modules[name]
