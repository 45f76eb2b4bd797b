"""Publishing to a real Mosquitto on loopback."""

import getpass
import json
import socket
import subprocess
from contextlib import ExitStack, closing, suppress

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from soundpost_common.errors import InputError
from soundpost_common.service.sockets import free_ports
from soundpost_common.site import Site
from soundpost_common.site.mqtt import MqttSettings
from soundpost_fusion.mqtt import MqttPublisher
from support.system import eventually, program


class Broker:
    """Mosquitto, with an open port for the test's subscriber and one with `settings` for the publisher."""

    def __init__(self, folder, stack):
        self.folder, self.stack, self.heard = folder, stack, []
        self.open_port, self.port = free_ports(2)

    def start(self, settings="allow_anonymous true"):
        (self.folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\nper_listener_settings true\nlistener {self.port} 127.0.0.1\n{settings}\n"
            f"listener {self.open_port} 127.0.0.1\nallow_anonymous true\n"
        )
        command = [program("mosquitto", "mosquitto"), "-c", "mosquitto.conf"]
        process = self.stack.enter_context(subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL))
        self.stack.callback(process.kill)
        eventually(self.is_up)
        client, subscribed = Client(CallbackAPIVersion.VERSION2), []
        client.on_message = lambda _client, _data, message: self.heard.append((message.topic, message.payload))
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.connect("127.0.0.1", self.open_port)
        client.subscribe("#", 1)
        client.loop_start()
        self.stack.callback(client.disconnect)
        eventually(lambda: subscribed)

    def is_up(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.open_port)):
            return True
        return False

    def publisher(self, backlog=100, **keys):
        site = Site(name="north/field #1", mqtt=MqttSettings(host="127.0.0.1", port=self.port, **keys))
        return self.stack.enter_context(closing(MqttPublisher(site, backlog)))


@pytest.fixture
def broker(tmp_path):
    with ExitStack() as stack:
        yield Broker(tmp_path, stack)


def test_records_go_out_by_site_and_kind(broker):
    broker.start()
    publisher = broker.publisher()
    eventually(lambda: broker.heard)
    publisher.publish({"kind": "track", "east": 1.5})
    publisher.close()
    eventually(lambda: len(broker.heard) == 3)
    assert broker.heard == [
        ("soundpost/north-field-1/status", b"online"),
        ("soundpost/north-field-1/track", json.dumps({"kind": "track", "east": 1.5}).encode()),
        ("soundpost/north-field-1/status", b"offline"),
    ]


def test_a_bounded_backlog_waits_for_an_absent_broker(broker):
    publisher = broker.publisher(backlog=20)
    for number in range(50):
        publisher.publish({"kind": "fix", "number": number})
    assert (publisher.published, publisher.dropped) == (0, 30)
    broker.start()
    eventually(lambda: publisher.published == 20)


def test_a_broker_that_never_answers_holds_nothing_up(broker):
    with socket.create_server(("127.0.0.1", broker.port)):
        publisher = broker.publisher()
        for _ in range(1000):
            publisher.publish({"kind": "fix", "padding": "x" * 10_000})
        publisher.close()
    assert publisher.dropped == 1000


def test_tls_and_passwords(broker, tmp_path, caplog):
    request = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    )
    for command in (
        [program("openssl", "openssl"), *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"],
        [program("mosquitto_passwd", "mosquitto"), "-c", "-b", "users", "base", "open sesame"],
    ):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "right").write_text("open sesame\n")
    (tmp_path / "wrong").write_text("guess\n")
    broker.start("certfile cert.pem\nkeyfile key.pem\npassword_file users")
    trusting = {"username": "base", "ca_file": tmp_path / "cert.pem"}
    refused = broker.publisher(**trusting, password_file=tmp_path / "wrong")
    doubting = broker.publisher(username="base", password_file=tmp_path / "right", tls=True)
    broker.publisher(**trusting, password_file=tmp_path / "right", topic="farm").publish({"kind": "fix"})
    eventually(lambda: "farm/fix" in dict(broker.heard))
    eventually(lambda: "refused the link" in caplog.text and "not trusted" in caplog.text)
    assert not refused.connected
    assert not doubting.connected


def test_a_missing_certificate_is_bad_input(broker, tmp_path):
    with pytest.raises(InputError, match="ca_file"):
        broker.publisher(ca_file=tmp_path / "absent.pem")
