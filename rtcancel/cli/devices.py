"""The command that lists sound devices."""

from rtcancel.cli import options


def devices(json: options.Json = False) -> None:
    """List the sound devices. Name one by its number or by part of its name."""
    import json as jsonlib

    from rtcancel.cli.terminal import printable
    from rtcancel.core.errors import InputError
    from rtcancel.io.soundcard.devices import NO_DEVICE, list_devices

    if not (found := list_devices()):
        raise InputError(f"there is no sound device. {NO_DEVICE}")
    if json:
        keys = ("number", "name", "host", "inputs", "outputs", "rate", "default_for")
        rows = [{key: getattr(device, key) for key in keys} | {"id": device.node or None} for device in found]
        print(jsonlib.dumps(rows, indent=2))
        return
    width = max(len(device.host) for device in found)
    print(f"{'#':>3}  {'in':>3} {'out':>3}  {'Hz':>6}  {'host':{width}}  name")
    for device in found:
        counts = " ".join(f"{count or '-':>3}" for count in (device.inputs, device.outputs))
        name = device.name + (f" [{device.node}]" if device.node not in ("", device.name) else "")
        default = f"  (default {' and '.join(device.default_for)})" if device.default_for else ""
        print(
            printable(
                f"{device.number:3}  {counts}  {device.rate:6g}  {device.host:{width}}  {name}{default}"
            )
        )
