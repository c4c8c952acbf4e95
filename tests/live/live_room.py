"""A simulated room, run as a program beside a sound server.

    live_room.py jack FOLDER    a JACK client "room": a loudspeaker in, the microphone and the loudspeaker out
    live_room.py pulse FOLDER   from the monitor of the sink "speaker" to the sink "air"

FOLDER/scene.npz holds the room's response, and a talker timed from the loudspeaker's first sound. With
a `far` signal, the room plays that itself, over and over. What the loudspeaker was given goes to played.f32.
"""

import ctypes
import ctypes.util
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np

RATE = 48000
HEADROOM_SECONDS = 0.4  # in the loop through PulseAudio, so that a busy machine does not change its delay
AUDIO, IS_INPUT, IS_OUTPUT, NO_START_SERVER = b"32 bit float mono audio", 1, 2, 1


class Room:
    def __init__(self, folder):
        self.scene = dict(np.load(folder / "scene.npz"))
        self.taps = np.flatnonzero(self.scene["response"])
        self.history = np.zeros(len(self.scene["response"]))
        self.clock = None  # samples since the first sound
        self.noise = np.random.default_rng(0)
        self.log = (folder / "played.f32").open("wb", buffering=0)

    def hear(self, given):
        """The microphone and the loudspeaker for one block."""
        self.log.write(given.astype("<f4").tobytes())
        count, far, talker = len(given), self.scene["far"], self.scene["talker"]
        if self.clock is None and (len(far) or given.any()):
            self.clock = 0 if len(far) else -np.flatnonzero(given)[0]
        played, mic = given, self.scene["noise"] * self.noise.standard_normal(count)
        if self.clock is not None:
            times = self.clock + np.arange(count)
            played = far[times % len(far)] if len(far) else given
            mic += np.where((times >= 0) & (times < len(talker)), talker.take(times, mode="clip"), 0)
            self.clock += count
        line = np.concatenate([self.history, played])
        windows = np.lib.stride_tricks.sliding_window_view(line, count)
        mic += self.scene["response"][self.taps] @ windows[len(self.history) - self.taps]
        self.history = line[count:]
        return mic, played


def on_jack(room):
    jack = ctypes.CDLL(ctypes.util.find_library("jack"))
    jack.jack_client_open.restype = jack.jack_port_register.restype = ctypes.c_void_p
    jack.jack_port_get_buffer.restype = ctypes.POINTER(ctypes.c_float)
    client = ctypes.c_void_p(jack.jack_client_open(b"room", NO_START_SERVER, None))
    ports = [
        ctypes.c_void_p(
            jack.jack_port_register(client, name, AUDIO, ctypes.c_ulong(flags), ctypes.c_ulong(0))
        )
        for name, flags in ((b"speaker", IS_INPUT), (b"mic", IS_OUTPUT), (b"played", IS_OUTPUT))
    ]
    wire = ctypes.c_void_p(jack.jack_client_open(b"loopback", NO_START_SERVER, None))
    wire_ports = [
        ctypes.c_void_p(jack.jack_port_register(wire, name, AUDIO, ctypes.c_ulong(flags), ctypes.c_ulong(0)))
        for name, flags in ((b"in", IS_INPUT), (b"out", IS_OUTPUT))
    ]

    def buffers(ports, frames):
        return [np.ctypeslib.as_array(jack.jack_port_get_buffer(port, frames), (frames,)) for port in ports]

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_uint32, ctypes.c_void_p)
    def process(frames, _):
        given, mic, played = buffers(ports, frames)
        mic[:], played[:] = room.hear(given)
        return 0

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_uint32, ctypes.c_void_p)
    def pass_on(frames, _):
        given, out = buffers(wire_ports, frames)
        out[:] = given
        return 0

    for each, callback in ((client, process), (wire, pass_on)):
        jack.jack_set_process_callback(each, callback, None)
        jack.jack_activate(each)
    jack.jack_connect(wire, b"room:played", b"loopback:in")
    print("ready", flush=True)
    sys.stdin.read()
    for each in (wire, client):
        jack.jack_client_close(each)


def on_pulse(room):
    form = ["--format=float32le", f"--rate={RATE}", "--channels=1"]
    ahead = f"--latency-msec={round(1000 * HEADROOM_SECONDS)}"
    with (
        subprocess.Popen(["parec", "-d", "speaker.monitor", "--latency-msec=20", *form], stdout=-1) as ear,
        subprocess.Popen(["pacat", "-d", "air", ahead, *form], stdin=-1, bufsize=0) as mouth,
    ):
        signal.signal(signal.SIGTERM, lambda *_: (ear.kill(), mouth.kill()))
        print("ready", flush=True)
        while len(data := ear.stdout.read(4 * 960)) == 4 * 960:
            mouth.stdin.write(room.hear(np.frombuffer(data, "<f4"))[0].astype("<f4").tobytes())


if __name__ == "__main__":
    {"jack": on_jack, "pulse": on_pulse}[sys.argv[1]](Room(Path(sys.argv[2])))
