"""What the sinks share that either copy their own format or convert from another."""

from pathlib import Path

from rtcancel.io.base import Block, Outcome, Sink


class SwitchingSink(Sink):
    """A sink whose constructor picks the one that does the work."""

    chosen: Sink

    def write(self, block: Block) -> None:
        self.chosen.write(block)

    def finish(self) -> Outcome:
        return self.chosen.finish()

    def close(self) -> None:
        self.chosen.close()


def append(path: Path, data: bytes) -> None:
    """Add to a file and close it, so that a full disk shows here and any number of files can be in hand."""
    with path.open("ab") as file:
        file.write(data)
