import os
import sys
import threading

import pytest

from rtcancel.io.soundcard.priority import Priority


@pytest.mark.skipif(sys.platform != "linux", reason="the priority is raised on Linux only")
def test_only_the_started_thread_is_raised_and_only_until_it_is_dropped():
    done, allowed = threading.Event(), []
    audio, priority = threading.Thread(target=done.wait), Priority()

    def start():
        allowed.append(os.sched_getscheduler(0) == os.SCHED_FIFO)
        audio.start()

    starter = threading.Thread(target=priority.start, args=(start,))
    starter.start()
    starter.join()
    try:
        assert os.sched_getscheduler(audio.native_id) == (os.SCHED_FIFO if allowed[0] else os.SCHED_OTHER)
        assert os.sched_getscheduler(0) == os.SCHED_OTHER
        priority.drop()
        assert os.sched_getscheduler(audio.native_id) == os.SCHED_OTHER
    finally:
        done.set()
        audio.join()
