"""The flags that several commands share. Importing this must stay cheap: `--help` does it."""

from typing import Annotated

from typer import Argument, Option

Input = Annotated[str, Argument(metavar="INPUT", help="A recording, or physionet:DATABASE/RECORD.")]
ConfigFile = Annotated[str, Argument(metavar="CONFIG", help="A YAML pipeline.")]
Output = Annotated[
    list[str] | None,
    Option(
        "--output", "-o", metavar="FILE", help="Where to write; the extension picks the format. Repeatable."
    ),
]
Channels = Annotated[
    str | None, Option(metavar="A,B", help="Channels to clean, by name or by number from 1.")
]
ReferenceChannels = Annotated[
    str | None,
    Option(
        "--reference-channels", "--reference-channel", metavar="A,B", help="Channels that hold the reference."
    ),
]
Update = Annotated[str | None, Option(metavar="SPEC", help="Weight update. See: rtcancel algorithms.")]
Rule = Annotated[
    str | None, Option(metavar="SPEC", help="Step-size rule, such as nrvss:alpha=0.999, or your own FILE.py.")
]
Causal = Annotated[
    bool, Option("--causal", help="Do not look ahead in the file; behave as on a live stream.")
]
Overrides = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key, such as stages.0.taps=512.")
]

Rate = Annotated[float | None, Option(metavar="HZ", help="Sampling rate, if the file has none.")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="Text encoding, if not Unicode.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="Decimal mark: . or ,")]

Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Force = Annotated[bool, Option("--force", help="Overwrite existing outputs.")]
PrintConfig = Annotated[bool, Option("--print-config", help="Print the equivalent YAML instead of running.")]
Report = Annotated[str | None, Option(metavar="FILE.html", help="Also write a report.")]
LoadState = Annotated[str | None, Option(metavar="FILE", help="Go on from a saved state.")]
SaveState = Annotated[str | None, Option(metavar="FILE", help="Save the state at the end.")]
