"""Private JACK and PulseAudio servers: a soundcard without hardware, hidden from the rest of the machine."""

import contextlib
import os
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RATE = 48000
PATIENCE_SECONDS = 300  # for anything, on a busy machine that has yet to compile
ALSA = "pcm.pulse { type pulse }\npcm.default { type pulse }\n"
SINK = f"load-module module-null-sink norewinds=1 format=float32le rate={RATE}"
PULSE = f"""
load-module module-native-protocol-unix auth-anonymous=1 socket={{socket}}
{SINK} sink_name=speaker channels=1 sink_properties=device.description=Loudspeaker
{SINK} sink_name=air channels=1 sink_properties=device.description=Air
load-module module-remap-source source_name=mic master=air.monitor source_properties=device.description=Mic
set-default-sink speaker
set-default-source mic
"""


def until(condition, what):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


class Machine(contextlib.ExitStack):
    """An environment with no sound devices, until a server is started in it."""

    def __init__(self):
        super().__init__()
        self.folder = Path(
            self.enter_context(tempfile.TemporaryDirectory(prefix="rtc"))
        )  # sockets' names are short
        (self.folder / "alsa.conf").write_text(ALSA)
        (self.folder / "client.conf").write_text("autospawn = no\n")
        kept = {
            key: value
            for key, value in os.environ.items()
            if not key.startswith(("PULSE", "JACK", "PIPEWIRE"))
        }
        self.env = kept | {
            "ALSA_CONFIG_PATH": str(self.folder / "alsa.conf"),
            "PULSE_SERVER": f"unix:{self.folder}/socket",
            "PULSE_CLIENTCONFIG": str(self.folder / "client.conf"),
            "PULSE_COOKIE": str(self.folder / "cookie"),
            "JACK_DEFAULT_SERVER": f"rtc{secrets.token_hex(4)}",
            "JACK_NO_START_SERVER": "1",
            "JACK_NO_AUDIO_RESERVATION": "1",
            "XDG_RUNTIME_DIR": str(self.folder),
            "DBUS_SESSION_BUS_ADDRESS": f"unix:path={self.folder}/no-bus",
        }

    def start(self, *command, env=(), **options):
        """A process that ends, at the latest, with this machine."""
        options = {"stdin": subprocess.DEVNULL} | options
        process = subprocess.Popen(list(map(str, command)), env=self.env | dict(env), **options)
        self.callback(stop, process)
        return process

    def output(self, *command):
        options = {"capture_output": True, "text": True, "timeout": PATIENCE_SECONDS}
        return subprocess.run(command, env=self.env, check=False, **options).stdout

    def start_jack(self, *, synchronous=True, period=256):
        """A synchronous server waits for its clients, so no sample is lost however late they are."""
        mode = ["-S", "-t", 5000] if synchronous else []
        name = self.env["JACK_DEFAULT_SERVER"]
        command = ["jackd", "-n", name, "-r", *mode, "-d", "dummy", "-r", RATE, "-p", period]
        self.callback(self._clear_jack, command, name)
        self._run_jack(command)

    def _run_jack(self, command):
        self.server = self.start(*command, **QUIET)
        until(lambda: "system:playback_1" in self.output("jack_lsp"), "JACK")

    def _clear_jack(self, command, name):
        """A killed server keeps one of the machine's eight places, until one of its name ends properly."""
        if self.server.returncode:
            self._run_jack(command)
            stop(self.server, PATIENCE_SECONDS)
        for path in Path("/dev/shm").glob(f"jack*{name}*"):
            path.unlink(missing_ok=True)

    def start_pulse(self):
        script = self.folder / "default.pa"
        script.write_text(PULSE.format(socket=self.folder / "socket"))
        flags = "--daemonize=no --exit-idle-time=-1 --use-pid-file=no --realtime=no --disable-shm=yes"
        home = {"HOME": str(self.folder), "XDG_CONFIG_HOME": str(self.folder)}
        self.server = self.start("pulseaudio", "-n", "-F", script, *flags.split(), env=home, **QUIET)
        until(lambda: "Default Source: mic" in self.output("pactl", "info"), "PulseAudio")

    def start_room(self, server, folder):
        """See live_room.py."""
        script = Path(__file__).with_name("live_room.py")
        room = self.start(
            sys.executable, script, server, folder, stdin=-1, stdout=-1, stderr=subprocess.DEVNULL
        )
        assert room.stdout.readline() == b"ready\n"


QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def stop(process, seconds=2):
    with process:
        if process.stdin:
            with contextlib.suppress(OSError):
                process.stdin.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(0.5)
        process.send_signal(signal.SIGCONT)
        process.terminate()
        try:
            process.wait(seconds)
        except subprocess.TimeoutExpired:
            process.kill()
