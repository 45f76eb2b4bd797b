"""The node's socket, against a stand-in for fusion."""

import threading
import time
from contextlib import closing

import zmq

from soundpost_common import wire
from soundpost_node.link.outbox import Outbox
from soundpost_node.link.spool import Spool
from soundpost_node.link.uplink import Uplink
from support.link import make_site
from support.system import eventually

LOOK = 100  # libzmq looks for news of its connections during every hundredth read


def test_a_link_that_breaks_just_before_a_read_does_not_hang_the_node(tmp_path, monkeypatch):
    site, caller, reads = make_site(tmp_path), wire.Caller("a", 1.0), []
    context, receive = zmq.Context(), zmq.Socket.recv
    router = context.socket(zmq.ROUTER)
    router.bind(site.fusion.listen)

    def breaking(link, *arguments, **keywords):
        if link.type == zmq.DEALER:
            reads.append(link)
            if len(reads) == LOOK:
                context.destroy(0)
                time.sleep(0.3)  # as when the listener's thread has the interpreter
        return receive(link, *arguments, **keywords)

    with closing(Spool(tmp_path / "a.spool", 1, 1)) as spool:
        uplink = Uplink(site, caller, Outbox(spool, 5, 1), wire.Status)
        eventually(lambda: uplink.work(time.monotonic()) or router.poll(0))
        for _ in range(LOOK):
            router.send_multipart([caller.routing_id(), wire.encode(wire.Ack(0, 0))])
        monkeypatch.setattr(zmq.Socket, "recv", breaking)

        def work():
            eventually(lambda: uplink.work(time.monotonic()) or not uplink.linked)
            uplink.close()

        loop = threading.Thread(target=work, daemon=True)
        loop.start()
        loop.join(20)
        assert len(reads) >= LOOK
        assert not loop.is_alive()
