"""Sites, stand-in nodes and running services, for the tests of the link."""

import math
import threading
import urllib.request
from contextlib import ExitStack, contextmanager

import msgpack
import numpy as np
import soundfile
import tomli_w
import zmq
from prometheus_client.parser import text_string_to_metric_families

from soundpost_common import wire
from soundpost_common.records import Bearing
from soundpost_common.service.sockets import free_ports
from soundpost_common.site import load_site
from support.system import SOUNDPOST, eventually, started

EPOCH = 1_780_000_000.0
PLACES = {"a": (0.0, 0.0), "b": (80.0, 0.0), "c": (30.0, 70.0)}
MICS = [[math.sin(k * 2 * math.pi / 5), math.cos(k * 2 * math.pi / 5)] for k in range(5)]


def free_addresses():
    """The keys of a [fusion] table."""
    listen, publish, http = (f"127.0.0.1:{port}" for port in free_ports(3))
    return {"listen": f"tcp://{listen}", "publish": f"tcp://{publish}", "http": http}


def write_site(folder, nodes, bearing=None, **fusion):
    """A site of these nodes, with addresses that are free."""
    tables = {"fusion": free_addresses() | fusion, "bearing": bearing or {}, "node": nodes}
    (folder / "site.toml").write_text(tomli_w.dumps(tables))
    return load_site(folder / "site.toml")


def make_site(folder, node_keys=None, **fusion):
    """Three arrays."""
    keys = node_keys or {}
    nodes = [{"id": name, "position": place, "mics": MICS} | keys.get(name, {}) for name, place in PLACES.items()]
    return write_site(folder, nodes, {"band": [40, 400]}, **fusion)


def source_at(seconds):
    """A vehicle that drives east, south of the nodes."""
    return np.stack([-20 + 4 * np.asarray(seconds), -60 + 0 * np.asarray(seconds)], -1)


def recorded_site(folder, seconds=20, node_keys=None, **fusion):
    """The same site, with what each array hears of the vehicle."""
    rate, rng = 2000, np.random.default_rng(1)
    times, fine = np.arange(seconds * rate) / rate, np.arange(-8 * rate, 8 * seconds * rate) / (8 * rate)
    spectrum = np.fft.rfft(rng.normal(size=fine.size)) * (np.fft.rfftfreq(fine.size, 1 / (8 * rate)) < 500)
    sound = np.fft.irfft(spectrum, fine.size)
    for name, place in PLACES.items():
        delays = [np.linalg.norm(source_at(times - 0.25) - place - mic, axis=1) / 343 for mic in np.array(MICS)]
        heard = np.stack([np.interp(times - delay, fine, sound) for delay in delays], 1)
        soundfile.write(folder / f"{name}.wav", 0.2 * heard + rng.normal(0, 0.01, heard.shape), rate)
    keys = {name: {"audio": f"{name}.wav", "start": EPOCH} | (node_keys or {}).get(name, {}) for name in PLACES}
    return make_site(folder, keys, **fusion)


def bearing(node, time, start=EPOCH):
    """What a node hears of the vehicle, without noise."""
    east, north = PLACES[node]
    to_east, to_north = source_at(time - start - 0.25) - (east, north)
    angle = math.degrees(math.atan2(to_east, to_north)) % 360
    return wire.as_sent(Bearing(node=node, time=time, east=east, north=north, bearing=angle, sigma=1.0))


def report(measurements, progress=None, first=1, last=False):
    return wire.encode(wire.Report(first, [wire.pack(m) for m in measurements], progress, last))


def process(*arguments, **keywords):
    """A command in the background, which is killed at the end."""
    return started([*SOUNDPOST, *arguments], **keywords)


def published_live(site, speeds, count):
    """The first (kind, record) pairs that a subscriber gets while real processes play every node, each at its speed."""
    with ExitStack() as stack:
        subscriber = stack.enter_context(client(zmq.SUB, site.fusion.publish, subscribe=b"", reconnect_ivl=10))
        service = stack.enter_context(process("fusion", site.path))
        eventually(lambda: get(site.fusion.http, "/healthz"))
        nodes = [
            stack.enter_context(process("node", site.path, node.id, "--speed", speed))
            for node, speed in zip(site.nodes, speeds, strict=True)
        ]
        assert [node.wait(120) for node in nodes] == [0] * len(nodes)
        frames = [subscriber.recv_multipart() for _ in range(count)]
        service.terminate()
        assert service.wait(60) == 0
    return [(kind.decode(), msgpack.unpackb(body)) for kind, body in frames]


@contextmanager
def in_thread(service, *arguments, **keywords):
    """A service on a thread of this process, which is stopped at the end."""
    stop = threading.Event()
    thread = threading.Thread(target=service, args=arguments, kwargs={"stop": stop, **keywords}, daemon=True)
    thread.start()
    try:
        yield thread
    finally:
        stop.set()
        thread.join(60)
        assert not thread.is_alive()


@contextmanager
def fusion(site):
    from soundpost_fusion.service.run import run_fusion

    with in_thread(run_fusion, site):
        eventually(lambda: get(site.fusion.http, "/healthz"))
        yield


def get(address, route, **headers):
    """A page's status, headers and text, without following redirects; None while nothing listens."""
    opener = urllib.request.OpenerDirector()
    opener.add_handler(urllib.request.HTTPHandler())
    request = urllib.request.Request(f"http://{address.replace('0.0.0.0', '127.0.0.1')}{route}", headers=headers)
    try:
        with opener.open(request, timeout=30) as reply:
            return reply.status, reply.headers, reply.read().decode()
    except OSError:
        return None


def metric(address, name, **labels):
    """The sum of a metric's samples with these labels."""
    samples = (s for family in text_string_to_metric_families(get(address, "/metrics")[2]) for s in family.samples)
    return sum(s.value for s in samples if s.name == f"soundpost_{name}" and labels.items() <= s.labels.items())


@contextmanager
def client(kind, address, *, node=None, server_key=None, secret=None, **options):
    """A plain ZeroMQ socket, connected as a playing node or as a subscriber."""
    with zmq.Context() as context, context.socket(kind) as link:
        link.linger, link.rcvtimeo = 0, 60_000
        if node is not None:
            link.routing_id = wire.Caller(node, 1.0).routing_id()
        if secret is not None:
            link.curve_serverkey, link.curve_secretkey = server_key, secret
            link.curve_publickey = zmq.curve_public(secret)
        for option, value in options.items():
            setattr(link, option, value)
        link.connect(address.replace("0.0.0.0", "127.0.0.1"))
        yield link


def acknowledgement(link):
    while not isinstance(reply := wire.decode_reply(link.recv()), wire.Ack):
        continue
    return reply
