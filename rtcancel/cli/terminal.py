"""Messages for the person at the terminal. They go to stderr, so that stdout holds only results."""

import sys


def printable(text: str) -> str:
    """Text in which a name from a file cannot act as a terminal command."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)
