"""The files and pipes that a live run writes, and the recording from which it can be replayed."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from rtcancel.core.errors import InputError
from rtcancel.io.base import Annotation, Block, Header, Sink, Source
from rtcancel.io.formats import open_sink
from rtcancel.io.growing_wav import GrowingWav, check_rate
from rtcancel.io.pcm import DEFAULT_FORMAT, FORMATS, STANDARD, Format, PcmSink, PcmSource
from rtcancel.io.staging import Staging
from rtcancel.pipeline.endpoints import is_device, is_pcm
from rtcancel.pipeline.engine import protected_files
from rtcancel.pipeline.live.outlets import Outlet
from rtcancel.pipeline.live.setup import Setup, device_of

FILE_SECONDS = 30.0  # for which a disk may stall before audio is lost
PIPE_SECONDS = 2.0  # and a reader. More would only make it lag
FILE_PAUSE_SECONDS = 0.1  # between writes, and so about what SIGKILL costs
DEVICE_FORMAT = FORMATS["f32le"]
REPLAY, REPLAYED, START_STATE = "replay.yaml", "replayed", "start.state"


class Route(NamedTuple):
    outlet: Outlet
    channels: list[int]  # of the pool
    raw: bool  # as they came in, rather than cleaned


class _Excerpt(Source):
    """The start of a recording. Given the recording itself, a sink of its format would expect all of it."""

    def __init__(self, whole: Source, header: Header, seconds: float) -> None:
        channels = tuple(replace(channel, length=None) for channel in header.channels)
        self.header, self.files, self.notes = replace(header, channels=channels, origin=None), whole.files, []
        self._whole, self._seconds = whole, seconds

    def blocks(self) -> Iterator[Block]:
        return iter(())

    def annotations(self) -> Iterator[Annotation]:
        return (event for event in self._whole.annotations() if event.onset < self._seconds)


class Destinations:
    """Refuses at once any path that would destroy something. Nothing is created before `open`."""

    def __init__(self, setup: Setup, *, force: bool) -> None:
        self._setup, self._force = setup, force
        config = setup.config
        self.protected = protected_files(config, setup.source, setup.reference)
        self._outputs = [output for output in config.output if not is_device(output)]
        self._recordings = self._recording_names()
        files = [out for out in self._outputs if not _is_pipe(out)]
        self.paths = [Path(path) for path in (*files, config.report, config.save_state) if path]
        self.paths += self._recordings.values()
        for position, path in enumerate(self.paths):
            Staging(self.protected, force=force).check(path)
            if os.path.realpath(path) in map(os.path.realpath, self.paths[:position]):
                raise InputError(f"{path} would be written twice. Give each output its own name.")
        for output in self._outputs:
            if Path(output).suffix.lower() == ".wav":
                check_rate(output, setup.plan.header)

    def _recording_names(self) -> dict[str, Path]:
        setup = self._setup
        if not setup.live.record:
            return {}
        if not setup.is_stream:
            raise InputError(
                f"{setup.config.place('live', 'record')}the input is a recording already. Leave out --record."
            )
        folder = Path(setup.live.record)
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give --record a folder for the recordings.")
        names = {"input": "mic.wav" if _fits_wav(setup.source.header) else "input.pcm", "config": REPLAY}
        if setup.reference and (setup.mic or isinstance(setup.reference, PcmSource)):
            names["reference"] = (
                "reference.wav" if _fits_wav(self._raw_header("reference")) else "reference.pcm"
            )
        if setup.config.load_state:
            names["load_state"] = START_STATE
        return {key: folder / name for key, name in names.items()}

    @property
    def replay(self) -> str | None:
        return str(self._recordings["config"]) if self._recordings else None

    def open(self, routes: list[Route]) -> None:
        """Add a route for every output and recording."""
        setup = self._setup
        for output in self._outputs:
            routes.append(Route(self._open_output(output), setup.plan.outputs, raw=False))
        for key, channels in (("input", setup.plan.pool.inputs), ("reference", setup.plan.pool.references)):
            if path := self._recordings.get(key):
                outlet = self._direct(str(path), self._raw_header(key), *self._stored(key))
                routes.append(Route(outlet, list(channels), raw=True))
        if self._recordings:
            self._write_replay()

    def _raw_header(self, key: str) -> Header:
        setup = self._setup
        source = setup.source if key == "input" else setup.reference
        assert source is not None
        rate = setup.rate if setup.mic else source.header.channels[0].rate
        return replace(source.header, channels=tuple(replace(c, rate=rate) for c in source.header.channels))

    def _stored(self, key: str) -> tuple[Format, float]:
        """The format and gain that hold a source's samples exactly."""
        source = self._setup.source if key == "input" else self._setup.reference
        piped = isinstance(source, PcmSource) and not self._setup.mic
        return (
            (source.format, source.gain) if piped and isinstance(source, PcmSource) else (DEVICE_FORMAT, 1.0)
        )

    def _open_output(self, output: str) -> Outlet:
        setup, header, source = self._setup, self._setup.plan.header, self._setup.source
        kind, gain = self._stored("input")
        if is_pcm(output):
            if setup.live.format or (header.is_audio and not isinstance(source, PcmSource)):
                kind = FORMATS[setup.live.format or DEFAULT_FORMAT]
            return self._direct(output, header, kind, kind.full_scale if header.is_audio else gain)
        if setup.is_stream and header.is_audio and Path(output).suffix.lower() == ".wav":
            return self._direct(output, header, kind, gain)
        if setup.live.duration and not header.is_audio:
            source = _Excerpt(source, header, setup.live.duration)
            header = source.header
        return self._outlet(
            output, header, lambda stack: open_sink(Path(output), header, source, self._staging(stack))
        )

    def _staging(self, stack: contextlib.ExitStack) -> Staging:
        return stack.enter_context(Staging(self.protected, force=self._force))

    def _direct(self, output: str, header: Header, kind: Format, gain: float) -> Outlet:
        """A pipe, or a file that is whole at every moment."""
        name, path = "standard output" if output == STANDARD else output, Path(output)

        def build(stack: contextlib.ExitStack) -> Sink:
            if output == STANDARD:
                if os.isatty(1):
                    raise InputError(
                        "standard output is a terminal. Pipe the samples on, as to aplay or sox."
                    )
                descriptor = os.dup(1)
            elif _is_pipe(output):
                descriptor = os.open(path, os.O_WRONLY)
            else:
                descriptor = self._create(
                    path if self._setup.is_stream else self._staging(stack).reserve(path)
                )
            if is_pcm(output):
                return PcmSink(descriptor, name, header, kind, gain)
            return GrowingWav(descriptor, name, header, kind)

        return self._outlet(name, header, build, is_file=not _is_pipe(output))

    def _outlet(
        self,
        name: str,
        header: Header,
        build: Callable[[contextlib.ExitStack], Sink],
        *,
        is_file: bool = True,
    ) -> Outlet:
        with contextlib.ExitStack() as stack:
            sink = stack.enter_context(contextlib.closing(build(stack)))
            seconds = FILE_SECONDS if is_file else PIPE_SECONDS
            pause = FILE_PAUSE_SECONDS if is_file and self._setup.mic else 0.0
            return Outlet(name, header, sink, stack.pop_all(), seconds=seconds, is_file=is_file, pause=pause)

    def _create(self, path: Path) -> int:
        """A new file. Writing through an old name would also change its other links."""
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if self._force:
                path.unlink(missing_ok=True)
            return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), 0o666)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}. Choose another place.") from None

    def _write_replay(self) -> None:
        config, files = self._setup.config, self._recordings
        given = config.to_data()
        data: dict[str, Any] = {
            key: given[key] for key in ("version", "input", "reference", "stages") if key in given
        }
        data |= {key: self._replayed(key) for key in ("input", "reference") if key in files}
        for stage in data.get("stages", ()):
            stage |= {"causal": True} if "causal" in stage else {}
        data["output"] = REPLAYED + files["input"].suffix
        with Staging(self.protected, force=self._force) as staging:
            if config.load_state:
                shutil.copyfile(config.load_state, staging.reserve(files["load_state"]))
                data["load_state"] = START_STATE
            text = yaml.safe_dump(data, sort_keys=False, allow_unicode=True, width=1000)
            comment = f"# Repeats the live run from the raw signals in this folder: rtcancel run {REPLAY}\n"
            staging.reserve(files["config"]).write_text(comment + text, "utf-8")

    def _replayed(self, key: str) -> str | dict[str, Any]:
        path, source = self._recordings[key], self._setup.source if key == "input" else self._setup.reference
        if path.suffix == ".wav":
            return path.name
        channels = self._raw_header(key).channels
        kind = next(name for name, kind in FORMATS.items() if kind == self._stored(key)[0])
        given = {} if device_of(source) or self._setup.mic else self._setup.config.to_data()[key]
        return given | {"pcm": path.name, "rate": channels[0].rate, "format": kind, "channels": len(channels)}


def _is_pipe(output: str) -> bool:
    return output == STANDARD or (is_pcm(output) and Path(output).is_fifo())


def _fits_wav(header: Header) -> bool:
    return header.is_audio and header.channels[0].rate.is_integer()
