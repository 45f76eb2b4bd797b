"""The base station's ZeroMQ sockets, and who is let in through them."""

import logging
import socket
from collections.abc import Callable
from contextlib import suppress

import msgpack
import zmq
from zmq.utils import z85

from soundpost_common import wire
from soundpost_common.addresses import Address
from soundpost_common.errors import InputError
from soundpost_common.service.keys import ROLES, Keys, Role
from soundpost_common.service.sockets import cannot_listen, open_socket
from soundpost_common.site import Site
from soundpost_fusion.service.tally import Tally

log = logging.getLogger(__name__)

_ZAP = "inproc://zeromq.zap.01"
_QUEUED_PER_NODE = 64  # messages; beyond this TCP pushes back on that node alone
_QUEUED_PER_SUBSCRIBER = 10_000  # estimates; beyond this that subscriber alone misses some
_AT_THE_DOOR = 200  # connections let in at a turn, so that a crowd delays no estimate
_KNOWN_CALLERS = 4  # routing ids remembered for each node


class Gateway:
    """The ROUTER socket for nodes and the PUB socket for estimates. Nothing here blocks but `wait`.

    With keys it answers ZeroMQ's authentication requests (ZAP, RFC 27) itself, and gives each connection its public
    key as its User-Id. Every message is then checked against the key folder, so a revocation takes hold at once.
    """

    def __init__(self, site: Site, tally: Tally) -> None:
        self._site, self._tally, self._keys = site, tally, Keys(site)
        self._nodes = {node.id for node in site.nodes}
        self._secret = self._keys.read(self._keys.folder / "fusion.secret") if self._keys.in_use else None
        self._holders: dict[Role, dict[bytes, str]] = {role: {} for role in ROLES}
        self._stamps: dict[Role, object] = {}
        self._callers: dict[bytes, wire.Caller] = {}
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._publisher: zmq.Socket[bytes] | None = None
        try:
            self._zap = self._context.socket(zmq.REP)
            self._zap.bind(_ZAP)
            self._read_keys()
            self._router = self._bind(zmq.ROUTER, "listen", "nodes")
            self._publisher = self._bind(zmq.PUB, "publish", "subscribers")
        except BaseException:
            self.close()
            raise

    @property
    def encrypted(self) -> bool:
        """Whether nodes need keys."""
        return self._secret is not None

    def wait(self, seconds: float) -> None:
        """Sleep until there is something to read, and answer those who are connecting."""
        zmq.zmq_poll([(self._router, zmq.POLLIN), (self._zap, zmq.POLLIN)], int(seconds * 1000))
        with suppress(zmq.Again):
            for _ in range(_AT_THE_DOOR):
                self._authenticate(self._zap.recv_multipart(zmq.NOBLOCK))

    def read(self, take: Callable[[bytes, wire.Caller, bytes], None]) -> bool:
        """Pass the next message to `take` if it is from a node that is let in. False when there is none.

        ZeroMQ serves the connections in turn, so a node with a long queue delays the others by one message each.
        """
        try:
            routing_id = self._router.recv(zmq.NOBLOCK)
        except zmq.Again:
            return False
        frame = self._router.recv(copy=False)
        if frame.more:
            self._router.recv_multipart()
            self._tally.drop("malformed", "it has more than one frame")
        elif (caller := self._callers.get(routing_id) or self._identify(routing_id)) is not None:
            if self._secret is None or self._holders["nodes"].get(str(frame.get("User-Id")).encode()) == caller.node:
                take(routing_id, caller, frame.bytes)
            else:
                self._tally.drop("unauthorised", f"its key is revoked, or is not that of node '{caller.node}'")
        return True

    def reply(self, routing_id: bytes, message: wire.Ack | wire.Ping) -> None:
        """Send to a node. If it has gone or does not read, the message is dropped, and the node will send again."""
        self._router.send(routing_id, zmq.SNDMORE)
        self._router.send(wire.encode(message))

    def publish(self, record: dict[str, object]) -> None:
        """Send an estimate to the subscribers."""
        if self._publisher is not None:
            self._publisher.send_multipart([str(record["kind"]).encode(), msgpack.packb(record)])

    def refresh_keys(self) -> None:
        """Notice keys that were added or revoked. Call it every second or two."""
        revoked = self._read_keys()
        if self._publisher is None:
            try:
                self._publisher = self._bind(zmq.PUB, "publish", "subscribers")
            except InputError as error:  # its port comes free only some time after it was closed
                self._tally.log("publish", "%s", error)
            return
        self._publisher.poll(0)  # while nothing is published, only this lets it clear away subscribers that have left
        if "subscribers" in revoked and self._publisher.curve_server:
            self._publisher.close()  # the only way to hang up on one; the others reconnect by themselves
            self._publisher = None

    def close(self) -> None:
        """Close the sockets, leaving a moment for the last acknowledgements and estimates to go out."""
        self._context.destroy(linger=300)

    def _read_keys(self) -> set[Role]:
        """Read the key folders that have changed, and return those from which a key has gone."""
        revoked: set[Role] = set()
        for role in ROLES if self._secret else ():
            stamp = self._keys.stamp(role)
            if stamp != self._stamps.get(role):
                before, self._holders[role] = self._holders[role], self._keys.holders(role)
                self._stamps[role] = stamp
                for key in before.keys() - self._holders[role].keys():
                    log.info("the key of '%s' is revoked", before[key])
                    revoked.add(role)
        return revoked

    def _bind(self, kind: int, key: str, role: Role) -> zmq.Socket[bytes]:
        address = Address.parse(getattr(self._site.fusion, key))
        link = open_socket(self._context, kind, address)
        link.backlog = 4096
        if kind == zmq.ROUTER:
            link.router_handover = True  # a node that reconnects is heard before its old connection is found dead
            link.rcvhwm = _QUEUED_PER_NODE
        else:
            link.sndhwm, link.maxmsgsize = _QUEUED_PER_SUBSCRIBER, 1024
        if self._secret is not None and (kind == zmq.ROUTER or not address.loopback):
            link.curve_secretkey, link.curve_server = self._secret, True
            link.zap_domain, link.zap_enforce_domain = role.encode(), True
        try:
            link.bind(f"tcp://{_numeric(address)}")
        except zmq.ZMQError as error:
            link.close()
            raise cannot_listen(address, f"{self._site.path}: [fusion] {key}", error.errno) from None
        return link

    def _authenticate(self, request: list[bytes]) -> None:
        version, number, domain, address, _, mechanism, *credentials = request
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        if key in self._holders["nodes" if domain == b"nodes" else "subscribers"]:
            self._zap.send_multipart([version, number, b"200", b"OK", key, b""])
            return
        self._zap.send_multipart([version, number, b"400", b"unknown key", b"", b""])
        self._tally.connections_refused += 1
        self._tally.log("refused", "refused %s, whose key is not among the %s", address.decode(), domain.decode())

    def _identify(self, routing_id: bytes) -> wire.Caller | None:
        try:
            caller = wire.Caller.of(routing_id)
        except wire.Malformed as error:
            self._tally.drop("malformed", str(error))
            return None
        if caller.node not in self._nodes:
            self._tally.drop("unknown_node", f"{caller.node!r} is not in {self._site.path}; add it, and restart fusion")
            return None
        if len(self._callers) >= _KNOWN_CALLERS * len(self._nodes):
            self._callers.clear()
        self._callers[routing_id] = caller
        return caller


def _numeric(address: Address) -> Address:
    """ZeroMQ binds to the name of an interface, but does not look up that of a host."""
    with suppress(OSError):
        return address if ":" in address.host else Address(socket.gethostbyname(address.host), address.port)
    return address
