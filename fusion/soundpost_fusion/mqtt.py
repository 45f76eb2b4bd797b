"""Estimates to an MQTT broker, from a thread of their own, so that a slow or absent broker never holds fusion up."""

import json
import logging
import re
import ssl
import threading
from typing import Any

from soundpost_common.errors import InputError
from soundpost_common.site import Site
from soundpost_common.site.mqtt import MqttSettings
from soundpost_common.text import read_text

log = logging.getLogger(__name__)

BACKLOG = 10_000
"""Records that wait for the broker, about 5 MB. Later ones are dropped and counted."""

_IN_FLIGHT = 200  # unacknowledged messages: 1,000 records a second over a round trip of 200 ms
_AT_LEAST_ONCE = 1
_KEEPALIVE = 30
_LONGEST_RETRY = 30
_CLOSING = 2.0  # seconds for which each step of closing may wait


class MqttPublisher:
    """Publishes each record as JSON on TOPIC/KIND, and keeps TOPIC/status at 'online' or 'offline'.

    Attributes:
        connected: whether the broker has accepted the link.
        published: records that the broker has acknowledged.
        dropped: records that were given up.
    """

    def __init__(self, site: Site, backlog: int = BACKLOG) -> None:
        if (settings := site.mqtt) is None:
            raise InputError(f'{site.path}: there is no broker. Add [mqtt] with host = "NAME".')
        try:
            from paho.mqtt.client import Client
            from paho.mqtt.enums import CallbackAPIVersion
        except ImportError:
            raise InputError(f"{site.path}: [mqtt] needs the mqtt extra. Run: pip install paho-mqtt") from None
        self.topic = (settings.topic or f"soundpost/{re.sub(r'[^0-9A-Za-z_.-]+', '-', site.name)}").rstrip("/")
        self.connected = False
        self.dropped = 0
        self._backlog, self._queued, self._acknowledged, self._statuses = backlog, 0, 0, 0
        self._closing = False
        self._complaint = ""
        self._progress = threading.Condition()
        port = settings.port or (8883 if settings.encrypted else 1883)
        self._broker = f"{settings.host}:{port}"
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        if settings.encrypted:
            client.tls_set_context(tls_context(site, settings))
        if settings.username:
            client.username_pw_set(settings.username, password(settings))
        client.will_set(f"{self.topic}/status", "offline", _AT_LEAST_ONCE, retain=True)
        client.max_inflight_messages_set(_IN_FLIGHT)
        client.reconnect_delay_set(1, _LONGEST_RETRY)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish = self._on_publish
        client.on_connect_fail = lambda *_: self._complain("cannot be reached, or its certificate is not trusted")
        client.connect_async(settings.host, port, _KEEPALIVE)
        client.loop_start()

    @property
    def published(self) -> int:
        return max(self._acknowledged - self._statuses, 0)

    def publish(self, record: dict[str, Any]) -> None:
        """Queue a record. This neither waits nor raises."""
        try:
            if self._queued - self.published >= self._backlog:
                raise ValueError(f"{self._backlog} records are waiting")
            self._client.publish(f"{self.topic}/{record['kind']}", json.dumps(record, allow_nan=False), _AT_LEAST_ONCE)
            self._queued += 1
        except (ValueError, TypeError, KeyError) as error:
            self.dropped += 1
            if self.dropped % self._backlog == 1:
                log.warning("MQTT: %d records dropped so far (%s). The store has them.", self.dropped, error)

    def close(self) -> None:
        """Give the broker a moment to take what is waiting, and leave."""
        if self._closing:
            return
        self._closing = True
        if self.connected:
            self._say("offline")
            with self._progress:
                self._progress.wait_for(lambda: self.published >= self._queued, _CLOSING)
        self._client.disconnect()
        stopping = threading.Thread(target=self._client.loop_stop, daemon=True)  # it may be stuck in a connect
        stopping.start()
        stopping.join(_CLOSING)
        if unsent := self._queued - self.published:
            self.dropped += unsent
            log.warning("MQTT: %d records did not reach %s. The store has them.", unsent, self._broker)

    def _say(self, status: str) -> None:
        self._statuses += 1
        self._client.publish(f"{self.topic}/status", status, _AT_LEAST_ONCE, retain=True)

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self._complain(f"refused the link ({reason}). Check username and password_file")
            return
        self.connected, self._complaint = True, ""
        self._say("online")
        log.info("MQTT: publishing to %s on %s/#", self._broker, self.topic)

    def _on_disconnect(self, *_: Any) -> None:
        was_connected, self.connected = self.connected, False
        if not self._closing and (was_connected or not self._complaint):
            self._complain("closed the link")

    def _on_publish(self, *_: Any) -> None:
        with self._progress:
            self._acknowledged += 1
            self._progress.notify_all()

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            self._complaint = complaint
            log.warning("MQTT: the broker at %s %s. Records wait while it is tried again.", self._broker, complaint)


def password(settings: MqttSettings) -> str | None:
    """The first line of the password file, if there is one."""
    return read_text(settings.password_file).partition("\n")[0] if settings.password_file else None


def tls_context(site: Site, settings: MqttSettings) -> ssl.SSLContext:
    """TLS that checks the broker's certificate and name."""
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            key = "cert_file or key_file"
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise InputError(
            f"{site.path}: [mqtt] {key} cannot be used ({error.strerror}). Give a PEM file without a passphrase."
        ) from None
    return context
