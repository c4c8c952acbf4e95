"""Finding a pipeline's faults without running it."""

from pathlib import Path

from rtcancel.core.errors import InputError
from rtcancel.io.staging import Staging
from rtcancel.pipeline.config import Config
from rtcancel.pipeline.engine import opened, prepare, protected_files
from rtcancel.pipeline.summary import Summary, describe_unit
from rtcancel.rules.compiled import compile_rule
from rtcancel.rules.registry import make_rule


def check_config(config: Config) -> Summary:
    """Open the inputs, pick the channels and compile the stages. Raises InputError as a run would."""
    if config.input is None:
        _compile_rules(config)
        return {"stages": [], "notes": ["It names no input, so its channels are not checked."]}
    if config.is_live:
        from rtcancel.pipeline.live.running import check_live

        return check_live(config)
    with opened(config) as (source, reference, plan):
        staging = Staging(protected_files(config, source, reference), force=True)
        notes = [*source.notes, *(reference.notes if reference else ()), *plan.notes]
        for key in ("output", "report", "save_state"):
            value = getattr(config, key)
            for path in map(Path, value if isinstance(value, list) else filter(None, [value])):
                try:
                    staging.check(path)
                except InputError as error:
                    raise InputError(f"{config.place(key)}{error}") from None
                if path.exists():
                    notes.append(f"{path} exists, so a run needs --force.")
        prepare(config, plan)
    return {"stages": [describe_unit(unit) for unit in plan.units], "notes": notes}


def _compile_rules(config: Config) -> None:
    for section in config.stages:
        if (rule := getattr(section, "rule", None)) and not (kind := type(make_rule(rule))).only_with:
            compile_rule(kind)
