"""The folder of CURVE keys and HTTP tokens. See docs/security.md."""

import logging
import os
import secrets
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Literal
from urllib.parse import quote, unquote

import zmq
from zmq.utils import z85

from soundpost_common.errors import InputError, suggestion
from soundpost_common.site import Site

log = logging.getLogger(__name__)

Role = Literal["nodes", "subscribers"]
ROLES: tuple[Role, ...] = ("nodes", "subscribers")
FUSION_TOKEN, NODE_TOKEN = "http.token", "node-http.token"  # two, so that a stolen node does not open the map
_KEY_LENGTH = 40
_SHORTEST_TOKEN = 16


def file_name(name: str) -> str:
    """A node's id as a safe part of a file's name."""
    return quote(name, safe="")


class Keys:
    """A site's key folder. NAME.key holds a public key and NAME.secret its secret, each as 40 characters of Z85."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self.folder = site.path.parent / site.fusion.keys

    @property
    def in_use(self) -> bool:
        """Whether any keys were made. Part of a set is then an error, and never a reason to go without."""
        return any(os.path.lexists(self.folder / name) for name in ("fusion.key", "fusion.secret", "nodes")) or (
            os.path.lexists(self.folder) and not os.access(self.folder, os.X_OK)
        )

    def path(self, role: Role, name: str, ending: Literal["key", "secret"]) -> Path:
        """The file of a node's or a subscriber's key."""
        return self.folder / role / f"{file_name(name)}.{ending}"

    def make(self, subscribers: Sequence[str] = ()) -> list[Path]:
        """Make what is missing for fusion, every node and these subscribers, and return the new files."""
        if (self.folder / "fusion.key").exists() and not (self.folder / "fusion.secret").exists():
            raise InputError(
                f"{self.folder} has fusion.key without fusion.secret, as a node does. Run this at the base station. "
                "If the secret is lost, delete fusion.key, run this again, and give every node the new fusion.key."
            )
        if any(not name.strip() for name in subscribers):
            raise InputError("A subscriber needs a name, as in --subscriber office.")
        wanted = [self.path("nodes", node.id, "key") for node in self._site.nodes]
        wanted += [self.path("subscribers", name, "key") for name in subscribers]
        made = []
        for public in [self.folder / "fusion.key", *wanted]:
            if not public.exists():
                secret = public.with_name(public.name.removesuffix(".key") + ".secret")
                if not secret.exists():
                    made.append(_write(secret, zmq.curve_keypair()[1], 0o600))
                made.append(_write(public, zmq.curve_public(self.read(secret)), 0o644))
        for token in (self.folder / FUSION_TOKEN, self.folder / NODE_TOKEN):
            if not token.exists():
                made.append(_write(token, secrets.token_urlsafe(32).encode(), 0o600))
        return made

    def revoke(self, name: str) -> None:
        """Delete the keys of the node or subscriber with this name."""
        held = [role for role in ROLES if self.path(role, name, "key").exists()]
        if not held:
            known = [holder for role in ROLES for holder in self.holders(role).values()]
            advice = suggestion(name, known) if known else "No keys have been made."
            raise InputError(f"{self.folder}: there is no key for '{name}'. {advice}")
        try:
            for role in held:
                self.path(role, name, "key").unlink()
                self.path(role, name, "secret").unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"{error.filename}: cannot delete it ({error.strerror}). Run this as its owner.") from None

    def holders(self, role: Role) -> dict[bytes, str]:
        """Who is let in, by public key. A file that cannot be read lets nobody in."""
        holders: dict[bytes, str] = {}
        for path in sorted((self.folder / role).glob("*.key")):
            try:
                name = unquote(path.name.removesuffix(".key"))
                if (first := holders.setdefault(self.read(path), name)) != name:
                    log.warning("%s is a copy of the key of '%s', and lets nobody else in; revoke it", path, first)
            except InputError as error:
                log.warning("%s", error)
        return holders

    def stamp(self, role: Role) -> int:
        """A number that changes when `holders` may have, and is far cheaper."""
        try:
            with os.scandir(self.folder / role) as entries:
                return hash(frozenset((e.name, e.stat().st_ctime_ns) for e in entries if e.name.endswith(".key")))
        except OSError:
            return 0

    def read(self, path: Path) -> bytes:
        """The key in a file."""
        key = self._text(path).encode()
        if len(key) != _KEY_LENGTH or not set(key) <= set(z85.Z85CHARS) or not _fits(key):
            raise InputError(f"{path}: this is not a key. Copy it again from where `soundpost keys` made it.")
        return key

    def token(self, name: str) -> str | None:
        """One of the HTTP tokens, if it was made."""
        if not os.path.lexists(path := self.folder / name):
            return None
        if len(token := self._text(path)) < _SHORTEST_TOKEN or not (token.isascii() and token.isprintable()):
            raise InputError(f"{path}: a token is at least 16 plain characters. Delete it, and run `soundpost keys`.")
        return token

    def _text(self, path: Path) -> str:
        try:
            data = path.read_bytes()
            if path.suffix != ".key" and os.name == "posix" and path.stat().st_mode & 0o006:
                log.warning("%s is open to every user of this computer; run chmod 600 on it", path)
        except PermissionError:
            raise InputError(f"{path}: this user may not read it. Make the service's user its owner.") from None
        except OSError as error:
            raise InputError(
                f"{path}: cannot read it ({error.strerror}). Run `soundpost keys {self._site.path}` at the base "
                "station, and copy this file from there."
            ) from None
        wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        return data.decode("utf-16" if wide else "utf-8-sig", errors="replace").strip()


def _fits(key: bytes) -> bool:
    try:
        z85.decode(key)
    except struct.error:  # five characters can spell more than four bytes hold
        return False
    return True


def _write(path: Path, content: bytes, mode: int) -> Path:
    """Write a file whole or not at all, without a moment in which others could read a secret."""
    partial = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.unlink(missing_ok=True)
        with os.fdopen(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content + b"\n")
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}). Set [fusion] keys to another folder.") from None
    return path
