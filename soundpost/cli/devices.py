"""`soundpost devices`."""

import sys

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from soundpost_node.audio.capture.inputs import list_devices


def command() -> None:
    """List the audio inputs. A node's `device` is any part of a name."""
    devices = list_devices()
    if not devices:
        print(
            "No audio inputs. Is the card plugged in, is it free (a running node holds its card), "
            "and is this user in the `audio` group?",
            file=sys.stderr,
        )
        return
    numbers = [Column(title, justify="right") for title in ("Channels", "Rate (Hz)")]
    table = Table(Column("Name", overflow="fold"), *numbers, "System", "Default", box=None, pad_edge=False)
    for device in devices:
        default = "yes" if device.default else ""
        table.add_row(Text(device.name), str(device.channels), str(device.rate), Text(device.host), default)
    Console().print(table)
