"""Sockets as both services set them up."""

import os
import socket
from contextlib import ExitStack

import zmq

from soundpost_common.addresses import Address
from soundpost_common.errors import InputError
from soundpost_common.site import Site
from soundpost_common.wire.limits import MAX_MESSAGE_BYTES


def dialled(site: Site) -> Address:
    """The address at which nodes reach fusion."""
    return Address.parse(site.fusion.connect or site.fusion.listen).local


def open_socket(context: zmq.Context[zmq.Socket[bytes]], kind: int, address: Address) -> zmq.Socket[bytes]:
    """A ZeroMQ socket that takes no long frame, closes at once, and finds a dead peer within about a minute.

    It uses TCP's keepalive, because ZeroMQ's own heartbeat can abort a process whose queue is full (libzmq#3937).
    """
    link = context.socket(kind)
    link.linger = 0
    link.ipv6 = ":" in address.host
    link.maxmsgsize = MAX_MESSAGE_BYTES + 64  # CURVE wraps each frame
    link.tcp_keepalive, link.tcp_keepalive_idle, link.tcp_keepalive_intvl, link.tcp_keepalive_cnt = 1, 30, 10, 3
    return link


def listening_socket(address: Address, where: str) -> socket.socket:
    """A TCP socket that listens for HTTP. `where` names the address's place in the site file."""
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        return socket.create_server((address.host, address.port), family=family)
    except OSError as error:
        raise cannot_listen(address, where, error.errno) from None


def cannot_listen(address: Address, where: str, code: int | None) -> InputError:
    """The error for an address that is taken, or is not this computer's."""
    reason = os.strerror(code) if code and code > 0 else "no such host"
    return InputError(
        f"{where}: cannot listen on {address} ({reason}). Stop the program that uses it, or give another port, "
        "and an address of this computer or 0.0.0.0."
    )


def free_ports(count: int) -> list[int]:
    """This many different ports of 127.0.0.1 on which nothing listens just now."""
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]
