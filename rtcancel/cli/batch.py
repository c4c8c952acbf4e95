"""`rtcancel batch`."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from rtcancel.cli import options
from rtcancel.cli.pipelines import load
from rtcancel.cli.terminal import printable, say


def batch(
    config: options.ConfigFile,
    inputs: Annotated[
        list[str],
        Argument(metavar="INPUT", help="Files, globs, folders, a RECORDS list or physionet:DATABASE."),
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    pair: Annotated[
        tuple[str, str] | None,
        Option(metavar="MIC REF", help="How pairs of files are named; '*_mic.*' '*_ref.*' by default."),
    ] = None,
    format: Annotated[
        str | None, Option(metavar="EXT", help="Output format; each input's own by default.")
    ] = None,
    reports: Annotated[bool, Option("--reports", help="Write a report beside each output.")] = False,
    workers: Annotated[
        int | None, Option(min=1, max=1024, metavar="N", help="Processes; all cores by default.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    overrides: options.Overrides = None,
    json: options.Json = False,
    force: options.Force = False,
) -> None:
    """Run a YAML pipeline over many recordings, skipping those that are finished."""
    from rtcancel.api import run_config
    from rtcancel.cli.running import progress_bar, short_path, show_json
    from rtcancel.core.machine import core_count
    from rtcancel.pipeline.batch.job import DONE, FAILED, SKIPPED
    from rtcancel.pipeline.batch.run import SUMMARY, finish_batch, plan_jobs
    from rtcancel.pipeline.batch.workers import on_cluster, on_processes

    loaded = load(config, overrides)
    jobs = plan_jobs(
        loaded, inputs, output, run_config, pair=pair, extension=format, reports=reports, force=force
    )

    def watched() -> Iterator[dict[str, Any]]:
        with progress_bar() as bar:
            task = bar.add_task("", total=len(jobs))
            for row in (
                on_cluster(jobs, scheduler) if scheduler else on_processes(jobs, workers or core_count())
            ):
                if row["status"] == FAILED:
                    say(f"Failed: {short_path(row['input'])}: {row['message']}")
                bar.advance(task)
                yield row

    rows = finish_batch(jobs, watched())
    counts = Counter(row["status"] for row in rows)
    totals = {status: counts[status] for status in (DONE, SKIPPED, FAILED)}
    if json:
        show_json(totals | {"summary": str(output.absolute() / SUMMARY), "recordings": rows})
    else:
        print(
            printable(
                f"{', '.join(f'{n} {status}' for status, n in totals.items())}. See {output / SUMMARY}."
            )
        )
    raise Exit(1 if totals[FAILED] else 0)
