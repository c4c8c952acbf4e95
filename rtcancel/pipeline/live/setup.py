"""From a live configuration to its devices, its sources and its plan, with nothing started or written yet."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from rtcancel.core.errors import InputError, quote
from rtcancel.io.base import Block, Channel, Header, Source
from rtcancel.io.formats import EXTENSIONS
from rtcancel.io.frames import rates_text
from rtcancel.io.pcm import STANDARD
from rtcancel.io.soundcard import pulse
from rtcancel.io.soundcard.devices import Device, Kind, find_device, list_devices, pulse_plugin
from rtcancel.pipeline.config import Config
from rtcancel.pipeline.endpoints import (
    DEVICE,
    VIRTUAL_MIC,
    AnyInput,
    DeviceInput,
    LiveSection,
    PcmInput,
    is_device,
)
from rtcancel.pipeline.plan import Plan, make_plan

STEREO = 2
USUAL_RATE = 48000.0  # Hz; assumed in checking a stream whose header has not come yet


class Described(Source):
    """A source whose samples do not pass through Python: a device, or what a program queues to be played."""

    def __init__(self, channels: int, rate: float, device: Device | None = None) -> None:
        self.header = Header(tuple(Channel(str(n + 1), float(rate)) for n in range(channels)), is_audio=True)
        self.files, self.notes, self.device = [], [], device

    def blocks(self) -> Iterator[Block]:
        return iter(())


class DeviceOutput(NamedTuple):
    device: Device
    virtual_name: str = ""  # of the microphone to create; `device` then only leads to the sound server


@dataclass
class Setup:
    config: Config
    live: LiveSection
    source: Source
    reference: Source | None
    plan: Plan
    speaker: Device | None
    device_outputs: list[DeviceOutput]
    notes: list[str] = field(default_factory=list)

    @property
    def mic(self) -> Device | None:
        return device_of(self.source)

    @property
    def rate(self) -> float:
        return self.source.header.channels[0].rate

    @property
    def is_stream(self) -> bool:
        """Whether the input comes only once, so that nothing can look ahead and all is worth keeping."""
        piped = isinstance(self.config.input, PcmInput) and not is_regular(self.config.input)
        return piped or self.mic is not None

    @property
    def compiled_units(self) -> int:
        """How many units run on the audio thread: those before any change of rate."""
        units = self.plan.units if self.mic else []
        return next((position for position, unit in enumerate(units) if unit.stage is None), len(units))


def device_of(source: Source | None) -> Device | None:
    return source.device if isinstance(source, Described) else None


def is_regular(endpoint: AnyInput) -> bool:
    """Whether it is a recording, whose end is sure to come and whose samples are there when wanted."""
    if isinstance(endpoint, PcmInput):
        return endpoint.pcm != STANDARD and Path(endpoint.pcm).is_file()
    return not isinstance(endpoint, DeviceInput)


@contextlib.contextmanager
def _at(config: Config, *key: str | int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{config.place(*key)}{error}") from None


@contextlib.contextmanager
def opened_live(config: Config, *, queued: Described | None = None, reads: bool = True) -> Iterator[Setup]:
    """`queued` stands in for the reference. Without `reads`, nothing is taken from a pipe."""
    live = config.live or LiveSection.model_validate({})
    _check_roles(config, live, queued is not None)
    assert config.input is not None
    ends = [*(end.path for end in (config.input, config.reference) if end), *config.output]
    devices = list_devices() if any(map(is_device, ends)) else []
    notes: list[str] = []
    with _at(config, "live", "speaker"):
        speaker = find_device(live.speaker, "output", devices) if live.speaker else None
    with _at(config, "output"):
        outputs = [_device_output(output, devices) for output in config.output if is_device(output)]

    def source_of(endpoint: AnyInput, channels: int) -> Source:
        if isinstance(endpoint, DeviceInput):
            return _described(endpoint, channels, devices)
        if not reads and endpoint.rate is None and not is_regular(endpoint):
            notes.append(f"{quote(endpoint.path)} is given no rate, so it has to start with a WAV header.")
            endpoint = endpoint.model_copy(update={"rate": USUAL_RATE})
        return endpoint.open()

    with contextlib.ExitStack() as stack:
        with _at(config, "input"):
            source = stack.enter_context(source_of(config.input, 1))
        with _at(config, "reference"):
            reference = (
                stack.enter_context(source_of(config.reference, STEREO)) if config.reference else queued
            )
            heard = _as_heard(reference.header, source, speaker) if reference else None
        plan = make_plan(config, source.header, heard)
        if outputs and len({channel.rate for channel in plan.header.channels}) > 1:
            raise InputError(
                f"{config.place('output')}a device plays one rate, and the channels are at "
                f"{rates_text(plan.header.channels)}. Resample them."
            )
        if (monitor := device_of(reference)) and any(
            not out.virtual_name and f"{out.device.node}.monitor" == monitor.node for out in outputs
        ):
            notes.append("The output is played where the reference listens, so it is part of the reference.")
        yield Setup(config, live, source, reference, plan, speaker, outputs, notes)


def _check_roles(config: Config, live: LiveSection, queued: bool) -> None:
    source, reference = config.input, config.reference
    if source is None:
        raise InputError(f'{config.place()}"input" is missing. Name a device, a pipe or a recording.')
    if reference and source.path == reference.path == STANDARD:
        raise InputError(
            f"{config.place('reference')}standard input cannot hold both signals apart. Send them as two "
            "channels of one stream (--mic-channels 2), or use a named pipe for one."
        )
    if not isinstance(source, DeviceInput) and (live.speaker or isinstance(reference, DeviceInput)):
        raise InputError(
            f"{config.place('reference')}a reference on a device needs a device as the microphone too, to "
            "keep the two in step. With a pipe, send the reference as its second channel."
        )
    if live.speaker and not queued and (reference is None or isinstance(reference, DeviceInput)):
        raise InputError(
            f"{config.place('live', 'speaker')}the speaker has nothing to play. Give a file or - with --play "
            "(reference: in YAML). To hear the cleaned signal, name the device as the output."
        )
    if len(set(config.output)) < len(config.output):
        raise InputError(f"{config.place('output')}an output is named twice. Keep one.")


def _described(endpoint: DeviceInput, usual_channels: int, devices: list[Device]) -> Described:
    device = _find(endpoint.device, "input", devices)
    channels = endpoint.channels or min(usual_channels, device.inputs)
    if channels > device.inputs:
        raise InputError(
            f"{quote(device.name)} has {device.inputs} input channel(s), not {channels}. Use fewer, or "
            "choose another device. See: rtcancel devices"
        )
    return Described(channels, endpoint.rate or device.rate, device)


def _find(name: str, kind: Kind, devices: list[Device]) -> Device:
    try:
        return find_device(name, kind, devices)
    except InputError as error:
        if Path(name).suffix[1:].isalpha() and Path(name).suffix != ".monitor":
            raise InputError(
                f"{error}\nA file's name has to end in: {', '.join(EXTENSIONS)} or .pcm."
            ) from None
        raise


def _device_output(output: str, devices: list[Device]) -> DeviceOutput:
    if output.startswith(DEVICE):
        return DeviceOutput(_find(output.removeprefix(DEVICE), "output", devices))
    plugin, name = pulse_plugin(devices), output.removeprefix(VIRTUAL_MIC)
    pulse.refuse_taken(name)
    return DeviceOutput(plugin, name)


def _as_heard(reference: Header, source: Source, speaker: Device | None) -> Header:
    """The reference as the stages get it. Beside a microphone, a bridge has brought it to that rate."""
    if device_of(source) is None:
        return reference
    if len({channel.rate for channel in reference.channels}) > 1 or (speaker and not reference.is_audio):
        raise InputError("beside a device, the reference has to be audio. Convert it to WAV.")
    rate = source.header.channels[0].rate
    channels = (Channel(channel.name, rate) for channel in reference.channels)
    return replace(source.header, channels=tuple(channels))
