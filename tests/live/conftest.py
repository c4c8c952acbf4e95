import ctypes.util
import shutil

import pytest
from live.live_servers import Machine
from live.live_support import Desk

from support import need


@pytest.fixture
def desk(tmp_path):
    """A folder to run commands in, on a machine that has no sound server."""
    with Machine() as machine:
        yield Desk(machine, tmp_path)


@pytest.fixture
def bare(desk):
    need(ctypes.util.find_library("portaudio"), "install libportaudio2")
    return desk


@pytest.fixture
def jack(bare, request):
    need(shutil.which("jackd") and shutil.which("jack_lsp"), "install jackd2")
    bare.machine.start_jack(period=getattr(request, "param", 256))
    return bare


@pytest.fixture
def pulse(bare):
    need(shutil.which("pulseaudio") and shutil.which("pactl"), "install pulseaudio and libasound2-plugins")
    bare.machine.start_pulse()
    return bare
