"""Running and checking a live configuration."""

import contextlib
import signal
import threading
from collections.abc import Iterator, Sequence

from rtcancel.pipeline.config import Config
from rtcancel.pipeline.engine import Observer
from rtcancel.pipeline.live.destinations import Destinations
from rtcancel.pipeline.live.rig import compile_for
from rtcancel.pipeline.live.session import Session
from rtcancel.pipeline.live.setup import opened_live
from rtcancel.pipeline.summary import Summary, describe_unit


class Companion(Observer):
    """An observer that also stands by a live session, to show and steer it."""

    stop_signals: Sequence[int] = ()

    @contextlib.contextmanager
    def accompany(self, session: Session) -> Iterator[None]:
        yield


def run_live(config: Config, *, force: bool = False, observers: Sequence[Observer] = ()) -> Summary:
    """Run until the input or the duration ends, or until Ctrl-C."""
    companions = [observer for observer in observers if isinstance(observer, Companion)]
    with opened_live(config) as setup, contextlib.ExitStack() as stack:
        session = Session(setup, force=force, observers=observers)
        for companion in companions:
            stack.enter_context(companion.accompany(session))
        numbers = {signal.SIGINT, *(number for companion in companions for number in companion.stop_signals)}
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            stack.enter_context(_stopping_on(number, session))
        return session.run()


@contextlib.contextmanager
def _stopping_on(number: int, session: Session) -> Iterator[None]:
    """Until the session runs there is nothing to finish, so the signal does what it always does."""
    before = signal.getsignal(number)
    if before == signal.SIG_IGN and number != signal.SIGINT:  # as under nohup
        yield
        return

    def handle(_: int, frame: object) -> None:
        if not session.has_started and callable(before):
            before(number, None)
        session.controls.stop = True

    signal.signal(number, handle)
    try:
        yield
    finally:
        signal.signal(number, signal.SIG_DFL if before is None else before)


def check_live(config: Config) -> Summary:
    """Find the devices, pick the channels and compile the stages. No device is opened and no pipe is read."""
    with opened_live(config, reads=False) as setup:
        paths = Destinations(setup, force=True).paths
        compile_for(setup)
    notes = [*setup.source.notes, *setup.plan.notes, *setup.notes]
    notes += [f"{path} exists, so a run needs --force." for path in paths if path.exists()]
    return {"stages": [describe_unit(unit) for unit in setup.plan.units], "notes": notes}
