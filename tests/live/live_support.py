"""Running the command beside a private sound server, and the simulated scene that it hears there."""

import itertools
import json
import shutil
import subprocess
import sys
from functools import cache

import numpy as np
import soundfile
import soxr
from live.live_servers import PATIENCE_SECONDS, RATE, until
from scipy import signal

from support import COMMAND, ROOT, SAMPLES, db

FAR_SECONDS, TALKER_ONSET, SCENE_SECONDS = 8, 6, 10  # so 6 s of echo alone, 2 of both, and 2 of the talker


def seconds(start, stop):
    return slice(round(start * RATE), round(stop * RATE))


@cache
def speech(name, length):
    """A simulated voice at 48 kHz, without its longer pauses."""
    samples, rate = soundfile.read(SAMPLES / name)
    pieces = samples[: len(samples) // 1600 * 1600].reshape(-1, 1600)
    voiced = pieces[pieces.std(axis=1) > 0.1 * samples.std()].ravel()
    voice = np.resize(soxr.resample(voiced, rate, RATE), round(length * RATE))
    return (0.08 * voice / voice.std()).astype(np.float32)


def far_voice():
    return np.concatenate(
        [speech("echo_ref.wav", FAR_SECONDS), np.zeros((SCENE_SECONDS - FAR_SECONDS) * RATE)]
    )


def talker():
    return np.concatenate(
        [np.zeros(TALKER_ONSET * RATE), speech("noise_near.wav", SCENE_SECONDS - TALKER_ONSET)]
    )


def room_response(length=4800):
    """A direct path after 4 ms, and reflections that die away."""
    random = np.random.default_rng(1)
    response = np.zeros(length)
    places = random.integers(200, length, 60)
    response[places] = 0.1 * random.standard_normal(60) * np.exp(-4 * places / length)
    response[192] = 0.6
    return response


def noise(length, level=0.1):
    return (level * np.random.default_rng(2).standard_normal(round(length * RATE))).astype(np.float32)


def lag(late, early):
    """By how many samples one signal follows another."""
    return int(np.argmax(signal.correlate(late, early, method="fft"))) - len(early) + 1


def talker_kept(out, mic):
    """Gain in dB on the talker alone, and during double talk; and how far the rest then lies below it."""
    voice = talker()[seconds(TALKER_ONSET, SCENE_SECONDS)]
    start = lag(mic, voice)
    figures = []
    for part in (seconds(3, 3.9), seconds(0.1, 1.9)):
        heard, said = out[start:][part], voice[part]
        gain = heard @ said / (said @ said)
        figures.append(20 * np.log10(abs(gain)))
    return *figures, db(gain * said, heard - gain * said)


class Run:
    """A command that has been started. Its standard error goes to a file."""

    def __init__(self, desk, command, **options):
        self.log = desk.folder / f"stderr-{next(desk.numbers)}.txt"
        with self.log.open("wb") as log:
            options = {"stdout": subprocess.PIPE, "stderr": log, "cwd": desk.folder} | options
            self.process = desk.machine.start(*command, **options)
        desk.latest = self

    @property
    def err(self):
        return self.log.read_text()

    def started(self):
        until(lambda: "Live at" in self.err or self.process.poll() is not None, "the run to start")
        assert "Live at" in self.err, self.err
        return self

    def end(self, status=0, given=None):
        self.out = self.process.communicate(given, PATIENCE_SECONDS)[0]
        self.process.stdin = None
        assert self.process.returncode == status, self.err
        assert "Traceback" not in self.err
        return self

    @property
    def json(self):
        return json.loads(self.out)


class Desk:
    def __init__(self, machine, folder):
        self.machine, self.folder, self.numbers = machine, folder, itertools.count()

    def start(self, *arguments, **options):
        """`rtcancel`, with arguments that are split at spaces."""
        return Run(self, [*COMMAND, *" ".join(map(str, arguments)).split()], **options)

    def run(self, *arguments, status=0, given=None, **options):
        options |= {} if given is None else {"stdin": subprocess.PIPE}
        return self.start(*arguments, **options).end(status, given)

    def python(self, *arguments):
        return Run(self, [sys.executable, "-W", "error", *arguments])

    def room(self, server, *, far=(), talker=(0,), response=None, noise=1e-5):
        response = room_response() if response is None else response
        np.savez(self.folder / "scene.npz", far=far, talker=talker, response=response, noise=noise)
        self.machine.start_room(server, self.folder)

    def played(self):
        """All that the room's loudspeaker was given."""
        return np.fromfile(self.folder / "played.f32", "<f4")

    def read(self, name):
        return soundfile.read(self.folder / name)[0]

    def write(self, name, samples, rate=RATE):
        soundfile.write(self.folder / name, samples, rate, "FLOAT")

    def recorded(self, name, length):
        """Wait until a float WAV that is being written holds so many seconds."""
        path = self.folder / name

        def long_enough():
            assert self.latest.process.poll() is None, self.latest.err
            return path.exists() and path.stat().st_size > 4 * RATE * length + 100

        until(long_enough, f"{length} s of {name}")

    def copy_project(self):
        for name in ("configs", "recordings"):
            shutil.copytree(ROOT / name, self.folder / name)

    def replays(self, output, folder="raw"):
        self.run("run", f"{folder}/replay.yaml")
        live, again = self.read(output), self.read(f"{folder}/replayed.wav")
        return bool(live.any()) and np.array_equal(live, again)
