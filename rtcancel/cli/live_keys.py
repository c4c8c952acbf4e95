"""Single key presses from the terminal, even while standard input carries samples."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator

KeyReader = Callable[[float], str]  # what was typed within so many seconds


def no_keys(seconds: float) -> str:
    time.sleep(seconds)
    return ""


@contextlib.contextmanager
def keyboard() -> Iterator[KeyReader]:
    """Gives `no_keys` where the terminal is not ours to read, as in a background job."""
    if sys.platform == "win32":
        import msvcrt

        yield lambda seconds: msvcrt.getwch() if msvcrt.kbhit() else no_keys(seconds)
        return
    import select
    import termios
    import tty

    def read(seconds: float) -> str:
        with contextlib.suppress(OSError):
            if os.tcgetpgrp(terminal) == os.getpgrp():
                if not select.select([terminal], [], [], seconds)[0]:
                    return ""
                if typed := os.read(terminal, 64):
                    return typed.decode("ascii", "ignore")
        return no_keys(seconds)

    def restore() -> None:
        with contextlib.suppress(termios.error):  # the terminal may have been closed
            termios.tcsetattr(terminal, termios.TCSAFLUSH, saved)

    with contextlib.ExitStack() as stack:
        reader: KeyReader = no_keys
        with contextlib.suppress(OSError, termios.error):
            terminal = os.open("/dev/tty", os.O_RDONLY)
            stack.callback(os.close, terminal)
            if os.tcgetpgrp(terminal) == os.getpgrp():
                saved = termios.tcgetattr(terminal)
                stack.callback(restore)
                tty.setcbreak(terminal)
                reader = read
        yield reader
