"""What nodes and the base station say to each other. docs/architecture.md gives the bytes."""

from soundpost_common.wire.messages import Ack, Caller, Heard, Ping, Report, Status, decode, decode_reply, encode
from soundpost_common.wire.rows import Malformed, Place, as_sent, pack, unpack

__all__ = [
    "Ack",
    "Caller",
    "Heard",
    "Malformed",
    "Ping",
    "Place",
    "Report",
    "Status",
    "as_sent",
    "decode",
    "decode_reply",
    "encode",
    "pack",
    "unpack",
]
