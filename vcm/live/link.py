"""What both ends of a connection share: the address, the rule for TLS and tokens, and the greeting."""

import hashlib
import ipaddress
import os
import re
import socket
import struct
import time
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from vcm.codec.bitstream.clip_container import GREETING
from vcm.codec.bitstream.headers import checksum
from vcm.core.errors import UsageError

TOKEN_VARIABLE = "VCM_TOKEN"
PATIENCE_SECONDS = 15.0
POLL_SECONDS = 0.05

_SHORTEST_TOKEN = 16
_GREETING = struct.Struct(">3s32s32s")
# A name becomes a folder, so it has one case and no dot, and is none of the devices of Windows.
_NAME = re.compile(r"(?!(?:con|prn|aux|nul|com\d|lpt\d)$)[a-z0-9][a-z0-9_-]{0,31}")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"tcp://[{self.host}]:{self.port}" if ":" in self.host else f"tcp://{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        with suppress(ValueError):
            return ipaddress.ip_address(self.host).is_loopback
        return False


def address_of(text: str) -> Address:
    """With no host, it is loopback. A wrong address is not repeated, since it may hold a secret."""
    with suppress(ValueError):
        parts = urlsplit(text)
        is_bare = "@" not in parts.netloc and not (parts.path.strip("/") or parts.query or parts.fragment)
        if parts.scheme == "tcp" and parts.port is not None and is_bare:
            (host := parts.hostname or "localhost").encode("idna")
            return Address("127.0.0.1" if host == "localhost" else host, parts.port)
    raise UsageError(f"the address must be tcp://HOST:PORT and no more; a token goes in {TOKEN_VARIABLE}")


def secret_for(address: Address, token: str | None) -> bytes | None:
    """What stands for the token in a greeting."""
    token = (os.environ.get(TOKEN_VARIABLE, "") if token is None else token).strip()
    if not token and address.is_loopback:
        return None
    if len(token) < _SHORTEST_TOKEN:
        raise UsageError(f"{address} needs a token of {_SHORTEST_TOKEN} or more characters in {TOKEN_VARIABLE}")
    return hashlib.sha256(token.encode(errors="surrogateescape")).digest()


def is_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


def machine_name() -> str:
    name = re.sub("[^a-z0-9_-]", "", socket.gethostname().lower().partition(".")[0])[:32]
    return name if is_name(name) else "camera"


def greeting(name: str, secret: bytes | None = None) -> bytes:
    packet = _GREETING.pack(GREETING, name.encode(), secret or b"")
    return packet + checksum(packet).to_bytes(2, "big")


def read_greeting(connection: socket.socket) -> tuple[str, bytes]:
    """The name and the secret. Any failure is an `OSError`."""
    data, deadline = b"", time.monotonic() + PATIENCE_SECONDS
    while missing := _GREETING.size + 2 - len(data):
        connection.settimeout(max(deadline - time.monotonic(), 1e-3))
        more = b""
        with suppress(ConnectionResetError):
            data += (more := connection.recv(missing))
        if not more or not data.startswith(GREETING[: len(data)]):
            break
    if missing or checksum(data):
        raise ConnectionError("no greeting came; give both ends --certificate, or neither")
    _, name, secret = _GREETING.unpack(data[:-2])
    return name.rstrip(b"\0").decode("latin-1"), secret
