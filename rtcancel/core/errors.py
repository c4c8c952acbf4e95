"""The two errors that users see, and help with wording them."""

import difflib
from collections.abc import Iterable

LISTED_CHOICES = 40  # names shown in one message
QUOTED_CHARACTERS = 80  # of a user's value, shown in one message


class InputError(ValueError):
    """Bad usage, configuration or input. The message names the cause and the cure. Exit status 2."""


class RunError(RuntimeError):
    """A failure while running, such as a full disk or a lost device. Exit status 1."""


def quote(value: object) -> str:
    """A user's value, short and free of control characters, ready to stand in a message."""
    text = "".join(c if c.isprintable() else "?" for c in str(value)[: QUOTED_CHARACTERS + 1])
    return f'"{text}"' if len(text) <= QUOTED_CHARACTERS else f'"{text[:QUOTED_CHARACTERS]}..."'


def listing(names: Iterable[str]) -> str:
    """Names joined by commas, cut short when there are very many."""
    names = list(names)
    more = f" and {len(names) - LISTED_CHOICES} more" if len(names) > LISTED_CHOICES else ""
    return ", ".join(names[:LISTED_CHOICES]) + more


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or all of them when none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    if near := difflib.get_close_matches(str(word)[:QUOTED_CHARACTERS].casefold(), folded, n=1):
        return f'Did you mean "{folded[near[0]]}"?'
    return f"Choose from: {listing(folded.values())}." if folded else "There are none to choose from."
