"""The camera's end: a thread sends packets, and keeps them while the server is away, so the encoder never waits."""

import socket
import ssl
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import urlsplit

from vcm.codec.bitstream.clip_container import END, ENTRIES
from vcm.codec.bitstream.headers import CLIP_MAGIC
from vcm.core.errors import UsageError, VcmError, warn
from vcm.live import link
from vcm.system.files import PathLike
from vcm.system.recording import growing_output

MOST_BYTES = 2**25
LINGER_SECONDS = 5.0

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 2.0
_PACKET_OVERHEAD = 64


def _context(address: link.Address, certificate: PathLike | None) -> ssl.SSLContext | None:
    try:
        return ssl.create_default_context(cafile=certificate) if certificate or not address.is_loopback else None
    except OSError as error:
        raise VcmError(f"{certificate}: cannot be read as a PEM certificate: {error.strerror}") from error


def _is_closed(connection: socket.socket) -> bool:
    """A server sends nothing after its greeting, so anything that can be read is its end."""
    connection.settimeout(0)
    with suppress(BlockingIOError, ssl.SSLWantReadError):
        connection.recv(1)
        return True
    connection.settimeout(link.PATIENCE_SECONDS)
    return False


class Sender:
    """Sends one clip. It warns of outages, and tells `on_loss` of frames that are, or may be, lost."""

    def __init__(
        self,
        address: str,
        name: str,
        token: str | None,
        certificate: PathLike | None,
        on_loss: Callable[[str], None],
    ) -> None:
        if not link.is_name(name):
            raise UsageError("a camera's name is up to 32 lower-case letters, digits, - and _")
        self._address, self._on_loss = link.address_of(address), on_loss
        self._server_name = urlsplit(address).hostname or "localhost"
        self._greeting = link.greeting(name, link.secret_for(self._address, token))
        self._context = _context(self._address, certificate)
        self._changed, self._done = threading.Condition(), threading.Event()
        self._waiting, self._bytes, self._needs_entry, self._is_whole = deque[bytes](), 0, False, False
        self._refusal: VcmError | None = None

    def wants_entry(self) -> bool:
        """Whether the next frame must be an intra frame to be of any use."""
        return self._needs_entry

    def _take(self) -> bytes:
        self._bytes -= len(self._waiting[0]) + _PACKET_OVERHEAD
        return self._waiting.popleft()

    def _skip_to_entry(self) -> int:
        """Gives the number of frames that it drops."""
        frames = 0
        while self._waiting and not self._waiting[0].startswith(ENTRIES):
            frames += not self._take().startswith(CLIP_MAGIC)
        self._needs_entry = not self._waiting
        return frames

    def _put(self, packet: bytes) -> None:
        with self._changed:
            self._needs_entry &= not packet.startswith(ENTRIES)
            if not self._needs_entry:
                self._waiting.append(packet)
                self._bytes += len(packet) + _PACKET_OVERHEAD
            while self._bytes > MOST_BYTES:
                frames = (not self._take().startswith(CLIP_MAGIC)) + self._skip_to_entry()
                self._on_loss(f"{self._address}: too much is waiting, so the oldest {frames} frames are dropped")
            self._changed.notify()

    def _connected(self) -> socket.socket:
        with ExitStack() as opened:
            connection = opened.enter_context(socket.create_connection(self._address, link.PATIENCE_SECONDS))
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if sys.platform == "linux":  # Otherwise a dead line swallows frames until the system's buffer is full.
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(1000 * link.PATIENCE_SECONDS))
            if self._context:
                secured = self._context.wrap_socket(connection, server_hostname=self._server_name)
                connection = opened.enter_context(secured)
            connection.sendall(self._greeting)
            if not link.read_greeting(connection)[0]:
                raise ConnectionAbortedError(f"the server refused the token in {link.TOKEN_VARIABLE}")
            opened.pop_all()
        return connection

    def _pour(self, connection: socket.socket) -> None:
        """Until the clip's end has arrived. A break is an `OSError`."""
        while not self._done.is_set():
            with self._changed:
                self._changed.wait_for(lambda: self._waiting, link.POLL_SECONDS)
                if _is_closed(connection):
                    raise ConnectionError("the server closed it")
                packet = self._take() if self._waiting else b""
            if packet:
                connection.sendall(packet)
            if packet.startswith(END):
                connection.recv(1)  # The server closes once it has it all.
                self._done.set()

    def _run(self) -> None:
        pause, was_connected, told = _FIRST_PAUSE_SECONDS, False, None
        while not self._done.is_set():
            try:
                connection = self._connected()
            except OSError as error:
                reason = f"{self._address}: {error.strerror or error}"
                if isinstance(error, ssl.SSLCertVerificationError):
                    reason = f"{self._address}: the certificate is not trusted: {error.verify_message}"
                is_refusal = isinstance(error, ssl.SSLCertVerificationError | ConnectionAbortedError)
                if is_refusal and not was_connected:
                    self._refusal = VcmError(reason)
                    self._done.set()
                elif told != (told := reason):
                    warn(f"{reason}; frames are kept, and it is tried again")
                self._done.wait(pause := min(2 * pause, _LONGEST_PAUSE_SECONDS))
                continue
            if told:
                warn(f"{self._address}: is connected now, and the frames that were kept are sent")
            pause, was_connected, told = _FIRST_PAUSE_SECONDS, True, None
            try:
                with connection:
                    self._pour(connection)
            except OSError as error:
                with self._changed:
                    self._skip_to_entry()
                    if self._is_whole and not self._waiting:
                        self._done.set()
                self._on_loss(
                    f"{self._address}: the connection broke, so frames may be lost: {error.strerror or error}"
                )
                self._done.wait(pause)

    def _keep(self, unsent: Path | None) -> str:
        with self._changed:
            self._skip_to_entry()
            packets = [self._take() for _ in range(len(self._waiting))]
        if not (frames := sum(not packet.startswith(CLIP_MAGIC) for packet in packets)):
            return ""
        if unsent is None:
            return f"; {frames} frame(s) were not sent"
        try:
            with growing_output(unsent) as file:
                file.writelines(packets)
        except VcmError as error:
            return f"; {frames} frame(s) were not sent, and are lost: {error}"
        return f"; {frames} frame(s) were not sent, and are in {file.name}"

    def send(self, packets: Iterable[bytes], stop: Callable[[], bool] | None, unsent: Path | None) -> None:
        """After the last packet it waits for the server, but once `stop` is true only for a few seconds."""
        threading.Thread(target=self._run, daemon=True).start()
        has_begun = is_sent = False
        try:
            try:
                for packet in packets:
                    self._put(packet)
                    has_begun = True
                    if self._done.is_set():
                        break
            except VcmError:  # The encoder has closed the clip, if it began one.
                self._done.wait(LINGER_SECONDS if self._waiting else 0)
                raise
            with self._changed:
                self._is_whole = True
                if self._needs_entry:
                    self._done.set()
            deadline = time.monotonic() + LINGER_SECONDS
            while not (is_sent := self._done.wait(link.POLL_SECONDS)) and time.monotonic() < deadline:
                deadline = deadline if stop and stop() else time.monotonic() + LINGER_SECONDS
        finally:
            self._done.set()
            left = self._keep(unsent)
            if self._refusal:
                raise VcmError(f"{self._refusal}{left}")
            if left or (has_begun and not is_sent):
                self._on_loss(f"{self._address}: the clip's end did not reach the server{left}")
