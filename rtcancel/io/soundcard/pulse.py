"""PulseAudio and PipeWire, through `pactl`: their sources and sinks, and the virtual microphone."""

import contextlib
import os
import re
import secrets
import shutil
import subprocess
from collections.abc import Iterator
from typing import NamedTuple

from rtcancel.core.errors import InputError, RunError, quote
from rtcancel.io.soundcard.portaudio import ANSWER_SECONDS, RESTART, hung

NEEDS = (
    "PulseAudio or PipeWire, with pactl and ALSA's pulse plug-in "
    "(apt install pulseaudio-utils libasound2-plugins)"
)
REMOVAL_SECONDS = 2.0  # to wait for it; with a stalled server it goes on after we have gone
STALLED_SECONDS = 0.1
# Runs beside us until its input ends, so the modules go even after SIGKILL. They are found by their mark,
# because a restarted server gives the same numbers to others.
REMOVER = """
read -r _
for module in $(pactl list short modules | grep -F "$1" | cut -f 1 | sort -rn); do
    pactl unload-module "$module"
done
"""


class Node(NamedTuple):
    """A source or a sink."""

    name: str
    description: str
    channels: int
    rate: float
    is_default: bool
    module: str


def _pactl(*arguments: str) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            ["pactl", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=ANSWER_SECONDS,
            env=os.environ | {"LC_ALL": "C.UTF-8", "LANGUAGE": "C"},
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise RunError(f"the sound server does not answer (pactl {arguments[0]}). {RESTART}") from None


def _fields(text: str) -> dict[str, str]:
    return dict(re.findall(r"^\t?([A-Z][\w ]+): (.*)$", text, re.MULTILINE))


def nodes(kind: str) -> list[Node]:
    """Every "source" or "sink". None if there is no server or no pactl."""
    if not shutil.which("pactl"):
        return []
    default = _fields(_pactl("info").stdout).get(f"Default {kind.title()}")
    found = []
    for fields in map(_fields, re.split(r"\n(?=\S)", _pactl("list", f"{kind}s").stdout)):
        if "Name" in fields and (
            spec := re.search(r"(\d+)ch (\d+)Hz", fields.get("Sample Specification", ""))
        ):
            name, module = fields["Name"], fields.get("Owner Module", "")
            found.append(
                Node(
                    name, fields.get("Description", name), int(spec[1]), int(spec[2]), name == default, module
                )
            )
    return found


def refuse_taken(name: str) -> None:
    for node in nodes("source"):
        if node.name in (name, f"{name}_sink.monitor"):
            raise InputError(
                f"a microphone {quote(name)} exists already. Stop the rtcancel that made it, remove it with "
                f'"pactl unload-module {node.module}", or choose another name with --output virtual-mic:NAME.'
            )


@contextlib.contextmanager
def virtual_microphone(name: str, rate: int, channels: int) -> Iterator[str]:
    """A source called `name`, which hears what is played to the sink whose name this gives."""
    refuse_taken(name)
    sink, mark = f"{name}_sink", f"rtcancel.run={secrets.token_hex(8)}"
    remover = subprocess.Popen(
        ["sh", "-c", REMOVER, "rtcancel-remover", mark],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        start_new_session=True,
    )
    try:
        # Without norewinds an idle null sink works two seconds ahead.
        _load(
            "module-null-sink",
            f"sink_name={sink} rate={rate} channels={channels} format=float32le norewinds=1",
            f"sink_properties='device.description={name}-internal {mark}'",
        )
        _load(
            "module-remap-source",
            f"source_name={name} master={sink}.monitor",
            f"source_properties='device.description={name} {mark}'",
        )
        yield sink
    finally:
        with contextlib.suppress(subprocess.TimeoutExpired):
            remover.communicate(b"\n", STALLED_SECONDS if hung.is_set() else REMOVAL_SECONDS)


def _load(module: str, *arguments: str) -> None:
    if (result := _pactl("load-module", module, *arguments)).returncode:
        raise RunError(
            f"cannot create the virtual microphone: {module} does not load ({result.stderr.strip()}). "
            "Check that the sound server allows loading modules."
        )
