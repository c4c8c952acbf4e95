"""The commands that clean one recording. Each spells out a pipeline and hands it on."""

from typing import Annotated, Any

from typer import Argument, Context, Option

from rtcancel.cli import options

Reference = Annotated[
    str | None,
    Argument(metavar="REFERENCE", help="The reference. Leave it out if it is a channel of the first."),
]


def _run(context: Context, stage: dict[str, Any] | None) -> None:
    """Build the pipeline from the flags that all these commands share, and one stage."""
    from rtcancel.cli.running import execute
    from rtcancel.pipeline.config import VERSION, load_config

    flags = context.params
    reading = {key: flags[key] for key in ("rate", "encoding", "decimal")}
    data = {
        "version": VERSION,
        "input": {"path": flags["input"], **reading},
        "reference": flags.get("reference") and {"path": flags["reference"], **reading},
        "stages": [stage] if stage else [],
        "output": flags["output"],
    } | {key: flags.get(key) for key in ("report", "load_state", "save_state")}
    execute(
        load_config(data), force=flags["force"], as_json=flags["json"], print_config=flags["print_config"]
    )


def filter(
    context: Context,
    input: Annotated[str, Argument(metavar="PRIMARY", help="The signal to clean.")],
    reference: Reference = None,
    output: options.Output = None,
    taps: Annotated[
        int | None, Option(metavar="N", help="Filter length in samples; 1024 by default.")
    ] = None,
    update: options.Update = None,
    rule: options.Rule = None,
    channels: options.Channels = None,
    reference_channels: options.ReferenceChannels = None,
    rate: options.Rate = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    report: options.Report = None,
    load_state: options.LoadState = None,
    save_state: options.SaveState = None,
    json: options.Json = False,
    print_config: options.PrintConfig = False,
    force: options.Force = False,
) -> None:
    """Subtract what a reference predicts, with a plain adaptive filter."""
    stage = {"type": "filter", "taps": taps, "update": update, "rule": rule}
    _run(context, stage | {"channels": channels, "reference": reference_channels})


def echo(
    context: Context,
    input: Annotated[str, Argument(metavar="MIC", help="What the microphone heard.")],
    reference: Reference = None,
    output: options.Output = None,
    linear: Annotated[bool, Option("--linear", help="Turn the residual echo suppressor off.")] = False,
    tail: Annotated[
        float | None, Option(metavar="SECONDS", help="The room's response; 0.25 by default.")
    ] = None,
    comfort_noise: Annotated[
        bool, Option("--comfort-noise", help="Fill what is suppressed with noise.")
    ] = False,
    update: options.Update = None,
    rule: options.Rule = None,
    causal: options.Causal = False,
    channels: options.Channels = None,
    reference_channels: options.ReferenceChannels = None,
    rate: options.Rate = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    report: options.Report = None,
    load_state: options.LoadState = None,
    save_state: options.SaveState = None,
    json: options.Json = False,
    print_config: options.PrintConfig = False,
    force: options.Force = False,
) -> None:
    """Remove a loudspeaker's echo from a microphone recording."""
    stage = {
        "type": "echo",
        "suppress": not linear,
        "tail": tail,
        "comfort_noise": comfort_noise,
        "causal": causal,
    }
    _run(
        context,
        stage | {"update": update, "rule": rule, "channels": channels, "reference": reference_channels},
    )


def mains(
    context: Context,
    input: options.Input,
    output: options.Output = None,
    channels: options.Channels = None,
    frequency: Annotated[
        float | None, Option(metavar="HZ", help="Nominal frequency; 50 or 60 by default.")
    ] = None,
    reference_channels: options.ReferenceChannels = None,
    rule: options.Rule = None,
    causal: options.Causal = False,
    rate: options.Rate = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    report: options.Report = None,
    load_state: options.LoadState = None,
    save_state: options.SaveState = None,
    json: options.Json = False,
    print_config: options.PrintConfig = False,
    force: options.Force = False,
) -> None:
    """Remove mains hum from ECG, EEG or audio."""
    stage = {"type": "mains", "frequency": frequency, "rule": rule, "causal": causal}
    _run(context, stage | {"channels": channels, "reference": reference_channels})


def eog(
    context: Context,
    input: options.Input,
    output: options.Output = None,
    eog: Annotated[
        str | None,
        Option(metavar="NAME,A-B", help="Eye channels or bipolar pairs; found by label by default."),
    ] = None,
    channels: options.Channels = None,
    taps: Annotated[int | None, Option(metavar="N", help="Filter length in samples.")] = None,
    lowpass: Annotated[float | None, Option(metavar="HZ", help="Low-pass the eye channels first.")] = None,
    update: options.Update = None,
    rule: options.Rule = None,
    causal: options.Causal = False,
    rate: options.Rate = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    report: options.Report = None,
    load_state: options.LoadState = None,
    save_state: options.SaveState = None,
    json: options.Json = False,
    print_config: options.PrintConfig = False,
    force: options.Force = False,
) -> None:
    """Remove blinks and eye movements from EEG."""
    stage = {
        "type": "eog",
        "taps": taps,
        "lowpass": lowpass,
        "update": update,
        "rule": rule,
        "causal": causal,
    }
    _run(context, stage | {"channels": channels, "reference": eog})


def convert(
    context: Context,
    input: options.Input,
    output: options.Output = None,
    rate: options.Rate = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    json: options.Json = False,
    print_config: options.PrintConfig = False,
    force: options.Force = False,
) -> None:
    """Write a recording in another format, unfiltered."""
    _run(context, None)
