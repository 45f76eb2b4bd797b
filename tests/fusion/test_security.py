"""Who is let in, over real sockets."""

import socket
import stat

import msgpack
import pytest
import zmq
import zmq.utils.monitor

from soundpost.stored import stored_measurements
from soundpost_common import wire
from soundpost_common.addresses import Address
from soundpost_common.errors import InputError
from soundpost_common.service.access import exposures, refuse_exposure
from soundpost_common.service.keys import FUSION_TOKEN, Keys
from soundpost_common.service.sockets import free_ports
from soundpost_fusion.service import gateway
from soundpost_fusion.service.gateway import Gateway
from soundpost_fusion.service.run import run_fusion
from soundpost_fusion.service.tally import Tally
from support.link import EPOCH, acknowledgement, bearing, client, fusion, get, make_site, metric, report
from support.system import eventually, soundpost

ONE = report([bearing("a", EPOCH)])


@pytest.fixture
def site(tmp_path):
    made = make_site(tmp_path)
    Keys(made).make(["viewer"])
    return made


@pytest.fixture
def exposed(monkeypatch):
    """Loopback is treated as if other computers could reach it, so that no test has to listen beyond it."""
    monkeypatch.setattr(Address, "loopback", False)


def credentials(site, name, role="nodes"):
    keys = Keys(site)
    return {"server_key": keys.read(keys.folder / "fusion.key"), "secret": keys.read(keys.path(role, name, "secret"))}


def dropped(site, reason):
    return metric(site.fusion.http, "messages_dropped_total", reason=reason)


def test_the_keys_command_is_private_repeatable_and_revokes(tmp_path):
    site = make_site(tmp_path)
    assert "nodes/a.secret" in soundpost("keys", site.path).stdout
    keys = Keys(site)
    before = {path: path.read_bytes() for path in keys.folder.rglob("*.*")}
    assert {stat.S_IMODE(path.stat().st_mode) for path in before if path.suffix != ".key"} == {0o600}
    assert keys.make() == [] and len(set(before.values())) == 10
    assert soundpost("keys", site.path, "--revoke", "b").returncode == 0
    assert sorted(keys.holders("nodes").values()) == ["a", "c"]
    with pytest.raises(InputError, match="there is no key for 'b'"):
        keys.revoke("b")
    keys.make()
    assert {path.name for path in before if path.read_bytes() != before[path]} == {"b.key", "b.secret"}


def test_a_lost_secret_and_a_copied_key_are_named(site, caplog):
    keys = Keys(site)
    keys.path("nodes", "b", "key").write_bytes(keys.path("nodes", "a", "key").read_bytes())
    assert sorted(keys.holders("nodes").values()) == ["a", "c"] and "b.key is a copy of the key of 'a'" in caplog.text
    (keys.folder / "fusion.secret").unlink()
    with pytest.raises(InputError, match=r"delete fusion\.key"):
        keys.make()
    (keys.folder / "fusion.key").unlink()
    assert [path.name for path in keys.make()] == ["fusion.secret", "fusion.key"]


@pytest.mark.parametrize("text", ["-x:7400", "a..b:7400", "a*:7400", f"{'a' * 64}:7400", "base:0", "base"])
def test_what_no_socket_takes_is_not_an_address(text):
    with pytest.raises(ValueError, match="not an address"):
        Address.parse(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_that_went_through_an_editor_still_reads(site, encoding):
    path = Keys(site).folder / "fusion.key"
    key = Keys(site).read(path)
    path.write_text(f" {key.decode()}\r\n\r\n", encoding=encoding)
    assert Keys(site).read(path) == key
    for damaged in (key[:-1], b"#" * 40):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="not a key"):
            Keys(site).read(path)


def test_a_wrong_key_a_missing_key_and_an_impostor_are_refused(site):
    listen, own = site.fusion.listen, credentials(site, "a")
    with fusion(site):
        with client(zmq.DEALER, listen, node="a", **own | {"secret": zmq.curve_keypair()[1]}) as stranger:
            stranger.send(ONE)
            eventually(lambda: metric(site.fusion.http, "connections_refused_total"))
        with client(zmq.DEALER, listen, node="a", **credentials(site, "viewer", "subscribers")) as viewer:
            viewer.send(ONE)
            eventually(lambda: metric(site.fusion.http, "connections_refused_total") >= 2)
        with client(zmq.DEALER, listen, node="a") as plain:
            plain.send(ONE)
            plain.disconnect(listen)
            with plain.get_monitor_socket(zmq.EVENT_ALL) as monitor:
                plain.connect(listen)
                events = []
                while not {zmq.EVENT_DISCONNECTED, zmq.EVENT_HANDSHAKE_SUCCEEDED} & set(events):
                    events.append(zmq.utils.monitor.recv_monitor_message(monitor)["event"])
                plain.disable_monitor()
            assert zmq.EVENT_HANDSHAKE_SUCCEEDED not in events
        with client(zmq.DEALER, listen, node="a", **credentials(site, "b")) as impostor:
            impostor.send(ONE)
            eventually(lambda: dropped(site, "unauthorised"))
            assert not impostor.poll(0)
        with client(zmq.DEALER, listen, node="a", **own) as genuine:
            genuine.send(report([bearing("a", EPOCH + 1)]))
            assert acknowledgement(genuine) == wire.Ack(1, 1)
    assert list(stored_measurements(site)) == [bearing("a", EPOCH + 1)]


def test_revoking_a_key_silences_a_connection_that_is_open(site):
    with fusion(site), client(zmq.DEALER, site.fusion.listen, node="a", **credentials(site, "a")) as node:
        node.send(ONE)
        acknowledgement(node)
        Keys(site).revoke("a")
        eventually(lambda: node.send(ONE) or dropped(site, "unauthorised"))
        node.send(report([bearing("a", EPOCH + 1)]))
    assert list(stored_measurements(site)) == [bearing("a", EPOCH)]


def test_part_of_a_key_set_is_an_error_and_not_an_open_door(site):
    (Keys(site).folder / "fusion.secret").unlink()
    with pytest.raises(InputError, match=r"fusion\.secret: cannot read it"):
        run_fusion(site)


def test_subscribers_beyond_loopback_need_a_key_that_can_be_revoked(site, exposed):
    Keys(site).make(["other"])
    tally, address = Tally(), site.fusion.publish
    door = Gateway(site, tally)

    def heard(link, number):
        door.refresh_keys()
        door.wait(0)
        door.publish({"kind": "fix", "number": number})
        return link.poll(10) and msgpack.unpackb(link.recv_multipart()[1])["number"] == number

    with (
        client(zmq.SUB, address, subscribe=b"") as plain,
        client(zmq.SUB, address, subscribe=b"", **credentials(site, "a")) as node,
        client(zmq.SUB, address, subscribe=b"", **credentials(site, "viewer", "subscribers")) as viewer,
        client(zmq.SUB, address, subscribe=b"", **credentials(site, "other", "subscribers")) as other,
    ):
        eventually(lambda: heard(viewer, 1) and tally.connections_refused)
        Keys(site).revoke("viewer")
        door.refresh_keys()
        eventually(lambda: not other.poll(0) or not other.recv_multipart())
        eventually(lambda: heard(other, 2))
        while viewer.poll(100):
            assert msgpack.unpackb(viewer.recv_multipart()[1])["number"] == 1
        assert not plain.poll(0) and not node.poll(0)
    door.close()


def test_a_subscriber_that_never_reads_holds_up_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(gateway, "_QUEUED_PER_SUBSCRIBER", 20)
    site = make_site(tmp_path)
    door = Gateway(site, Tally())
    with (
        client(zmq.SUB, site.fusion.publish, subscribe=b"", rcvhwm=1, rcvbuf=4096) as stuck,
        client(zmq.SUB, site.fusion.publish, subscribe=b"big") as quick,
    ):
        eventually(lambda: door.publish({"kind": "big", "number": -1}) or (stuck.poll(10) and quick.poll(10)))
        for number in range(300):
            door.refresh_keys()
            door.publish({"kind": "big", "number": number, "filling": bytes(100_000)})
            while (got := msgpack.unpackb(quick.recv_multipart()[1])["number"]) < 0:
                continue
            assert got == number
    door.close()


@pytest.mark.parametrize("key", ["listen", "publish", "http"])
def test_listening_beyond_loopback_needs_keys_or_an_explicit_opt_out(tmp_path, key, caplog):
    address = {key: f"0.0.0.0:{free_ports(1)[0]}"}
    site = make_site(tmp_path, **address)
    with pytest.raises(InputError, match=rf"\[fusion\] {key} is 0\.0\.0\.0.*soundpost keys.*insecure = true"):
        run_fusion(site)
    refuse_exposure(make_site(tmp_path, insecure=True, **address))
    assert "Anyone who can reach it" in caplog.text
    Keys(site).make()
    assert exposures(site) == []


def test_a_node_needs_keys_to_dial_out_and_a_token_to_serve(tmp_path):
    site = make_site(tmp_path, {"a": {"http": "0.0.0.0:9"}}, connect="tcp://base.invalid:7400")
    assert [len(exposures(site, node)) for node in site.nodes] == [2, 1, 1]
    Keys(site).make()
    assert exposures(site, site.node("a")) == []


def test_the_token_works_for_programs_and_for_browsers(site, exposed):
    token, http = Keys(site).token(FUSION_TOKEN), site.fusion.http
    with fusion(site):
        for route in ("/", "/metrics", "/healthz", "/?token=wrong", "/metrics?token=%C3%A9"):
            assert get(http, route)[0] == 401
        assert get(http, "/metrics", Authorization=f"Bearer {token[:-1]}")[0] == 401
        assert get(http, "/metrics", Authorization=f"Bearer {token}")[0] == 200
        status, headers, _ = get(http, f"/?token={token}&at=5")
        assert (status, headers["Location"]) == (303, "./?at=5") and "HttpOnly" in headers["Set-Cookie"]
        assert get(http, "/healthz", Cookie=headers["Set-Cookie"].split(";")[0])[0] == 200


def test_loopback_answers_no_foreign_host_name(tmp_path):
    site = make_site(tmp_path)
    with fusion(site):
        codes = [get(site.fusion.http, "/healthz", Host=host)[0] for host in ("localhost:1", "[::1]:1", "evil.invalid")]
    assert codes == [200, 200, 401]


def test_malformed_messages_and_unknown_nodes_are_counted_and_dropped(tmp_path):
    site = make_site(tmp_path)
    listen = site.fusion.listen
    with (
        fusion(site),
        client(zmq.DEALER, listen, node="a") as node,
        client(zmq.DEALER, listen, node="zebra") as unknown,
        client(zmq.DEALER, listen) as nameless,
        client(zmq.DEALER, listen, node="b") as oversized,
        socket.create_connection(("127.0.0.1", Address.parse(listen).port)) as browser,
    ):
        browser.sendall(b"GET / HTTP/1.1\r\n\r\n")
        oversized.send(bytes(1_000_000))
        unknown.send(ONE)
        nameless.send(ONE)
        for frames in ([b""], [b"\xc1"], [ONE, ONE, ONE], [ONE]):
            node.send_multipart(frames)
        assert acknowledgement(node) == wire.Ack(1, 1)
        eventually(lambda: (dropped(site, "malformed"), dropped(site, "unknown_node")) == (4, 1))
    assert list(stored_measurements(site)) == [bearing("a", EPOCH)]
