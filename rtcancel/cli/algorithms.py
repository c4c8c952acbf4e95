"""`rtcancel algorithms`: the updates and rules, straight from their declarations."""

import inspect
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from rtcancel.cli import options

if TYPE_CHECKING:
    from rtcancel.core.options import Configurable


def algorithms(
    name: Annotated[
        str | None, Argument(help="An update, a rule or a rule file, to see its parameters.")
    ] = None,
    json: options.Json = False,
) -> None:
    """List the weight updates and step-size rules, or show one in full."""
    from rtcancel.cli.running import show_json
    from rtcancel.filters.base import built_in_updates
    from rtcancel.rules.registry import find_rule

    if name is None:
        result = _catalogue()
    else:
        result = _describe(name, built_in_updates().get(name.lower()) or find_rule(name))
    if json:
        show_json(result)
    elif name is None:
        _show_catalogue(result)
    else:
        print(f"{result['name']}: {result['description']}\n")
        for key in ("source", "cost", "only_with"):
            if value := result.get(key):
                text = value if isinstance(value, str) else ", ".join(value)
                print(f"{key.replace('_', ' ').capitalize()}: {text}")
        _table("Parameters", ["name", "default", "range", "help"], result["parameters"])


def _describe(name: str, kind: "type[Configurable]") -> dict[str, Any]:
    parameters = [
        {
            "name": key,
            "default": "auto" if callable(p.default) else p.default,
            "range": p.range,
            "help": p.help,
        }
        for key, p in kind.parameters.items()
    ]
    facts = {key: getattr(kind, key) for key in ("source", "cost", "only_with") if hasattr(kind, key)}
    about = {"summary": kind.summary(), "description": inspect.cleandoc(kind.__doc__ or "")}
    return {"name": name, **about, **facts, "parameters": parameters}


def _catalogue() -> dict[str, Any]:
    from rtcancel.cli.terminal import say
    from rtcancel.core.errors import InputError
    from rtcancel.filters.base import built_in_updates
    from rtcancel.filters.names import PAPER_NAMES
    from rtcancel.rules.registry import built_in_rules, installed_rules, load_installed

    rules = built_in_rules()
    for name, point in installed_rules().items():
        try:
            rules.setdefault(name, load_installed(point))
        except InputError as error:
            say(f"Note: {error}")
    return {
        "updates": [_describe(*entry) for entry in built_in_updates().items()],
        "rules": [_describe(*entry) for entry in rules.items()],
        "papers": [entry._asdict() for entry in PAPER_NAMES],
    }


def _show_catalogue(catalogue: dict[str, Any]) -> None:
    for kind in ("updates", "rules"):
        rows = [
            row | {"parameters": ", ".join(p["name"] for p in row["parameters"])} for row in catalogue[kind]
        ]
        _table(f"{kind.capitalize()} (--{kind[:-1]})", ["name", "summary", "parameters"], rows)
    _table("As the papers name them", list(catalogue["papers"][0]), catalogue["papers"])
    print("Set parameters as NAME:key=value,key=value. For their meaning: rtcancel algorithms NAME")


def _table(title: str, columns: list[str], rows: list[dict[str, Any]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for column in columns:
        table.add_column(column.capitalize(), overflow="fold", no_wrap=column == "name")
    for row in rows:
        table.add_row(*(Text("-" if row[column] is None else str(row[column])) for column in columns))
    Console().print(table)
