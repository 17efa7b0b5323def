"""The server's end: a thread for each camera checks, records and queues its packets, however busy the reader is."""

import hmac
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path

from vcm.codec.bitstream.clip_container import End, Entry, Packet
from vcm.codec.bitstream.clip_reader import ClipReader, Loss
from vcm.codec.bitstream.headers import Payload
from vcm.codec.layers.table import Shows
from vcm.core.errors import UsageError, VcmError, warn
from vcm.live import link
from vcm.live.archive import Recorder, check_segment
from vcm.system.files import PathLike, make_folder

MOST_CAMERAS = 128
MOST_PACKET_BYTES = 2**23
MOST_WAITING_BYTES = 2**23
LAG_SECONDS = 5.0
"""A camera whose oldest packet has waited so long skips to its next entry."""

_PACKET_OVERHEAD = 512
_SILENCE_SECONDS = 300
_GRACE_SECONDS = 1.0


class Camera:
    """One connection's packets that wait to be decoded."""

    def __init__(self, name: str, on_loss: Callable[[str], None]) -> None:
        self.name, self.is_over, self._on_loss = name, False, on_loss
        self._lock, self._waiting, self._bytes = threading.Lock(), deque[tuple[float, int, Packet]](), 0
        self._needs_entry = False
        self._skipped_from: int | None = None

    def _skip(self) -> None:
        frames = (packet.frame for _, _, packet in self._waiting if isinstance(packet, Payload))
        self._skipped_from = self._skipped_from or next(frames, None)
        self._waiting.clear()
        self._bytes, self._needs_entry = 0, True

    def _resume(self, until: str) -> None:
        if self._skipped_from:
            self._on_loss(
                f"{self.name}: the server is overloaded, and skips the frames from {self._skipped_from} {until}"
            )
        self._needs_entry, self._skipped_from = False, None

    def close(self) -> None:
        self._resume("on")
        self.is_over = True

    def put(self, packet: Packet) -> None:
        size, now = _PACKET_OVERHEAD + (len(packet.data) if isinstance(packet, Payload) else 0), time.monotonic()
        with self._lock:
            is_late = isinstance(packet, Entry) and self._waiting and now - self._waiting[0][0] > LAG_SECONDS
            if is_late or self._bytes > MOST_WAITING_BYTES:
                self._skip()
            if isinstance(packet, Entry | End):
                self._resume(f"to {packet.frame - isinstance(packet, Entry)}")
            if not self._needs_entry:
                self._waiting.append((now, size, packet))
                self._bytes += size

    def take(self) -> list[Packet]:
        """The waiting packets up to the next payload."""
        taken = list[Packet]()
        with self._lock:
            while self._waiting and not (taken and isinstance(taken[-1], Payload)):
                _, size, packet = self._waiting.popleft()
                self._bytes -= size
                taken.append(packet)
        return taken


class _Incoming:
    """A connection as a file, which ends at a break, after a long silence, or soon after the server has closed."""

    def __init__(self, connection: socket.socket, closed: threading.Event) -> None:
        self._connection, self._closed, self.has_begun = connection, closed, False
        self._deadline: float | None = None
        connection.settimeout(4 * link.POLL_SECONDS)

    def read1(self, size: int) -> bytes:
        since = time.monotonic()
        with suppress(OSError):
            while self._deadline is None or time.monotonic() < self._deadline:
                if self._deadline is None and (self._closed.is_set() or time.monotonic() - since > _SILENCE_SECONDS):
                    # The camera sees this and stops sending, so what is under way still arrives.
                    socket.socket.shutdown(self._connection, socket.SHUT_WR)
                    self._deadline = time.monotonic() + _GRACE_SECONDS
                with suppress(TimeoutError):
                    data = self._connection.recv(size)
                    self.has_begun |= bool(data)
                    return data
        return b""


def _context(address: link.Address, certificate: PathLike | None, key: PathLike | None) -> ssl.SSLContext | None:
    if certificate is None:
        if key or not address.is_loopback:
            raise UsageError(f"{address} needs TLS: give --certificate and --key")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        reason = "they must be PEM, match, and have no password" if isinstance(error, ssl.SSLError) else error.strerror
        raise VcmError(f"{certificate}: cannot be used with its key: {reason}") from error
    return context


class Receiver:
    """Listens from the moment it is made. Its threads call `on_connect` and `on_loss`, and warn of refusals."""

    def __init__(
        self,
        address: str,
        *,
        token: str | None,
        certificate: PathLike | None,
        key: PathLike | None,
        archive: PathLike | None,
        segment: float,
        on_connect: Callable[[str], None],
        on_loss: Callable[[str], None],
    ) -> None:
        wanted = link.address_of(address)
        check_segment(segment)
        self._context, self._secret = _context(wanted, certificate, key), link.secret_for(wanted, token)
        self._archive, self._segment = None if archive is None else make_folder(archive), segment
        self._on_connect, self._on_loss, self._unrecorded = on_connect, on_loss, set[str]()
        try:
            family = socket.AF_INET6 if ":" in wanted.host else socket.AF_INET
            self._socket = socket.create_server(wanted, family=family, backlog=MOST_CAMERAS)
        except OSError as error:
            raise VcmError(f"{wanted}: cannot listen: {error.strerror}") from error
        self.address = str(wanted._replace(port=self._socket.getsockname()[1]))
        self._refusals = deque[tuple[str, str, float]](maxlen=MOST_CAMERAS)
        self._cameras, self._threads = list[Camera](), list[threading.Thread]()
        self._closed, self._arrived = threading.Event(), threading.Event()
        self._accepting = threading.Thread(target=self._accept, daemon=True)
        self._accepting.start()

    def _accept(self) -> None:
        self._socket.settimeout(link.POLL_SECONDS)
        with self._socket:
            while not self._closed.is_set():
                self._threads = [thread for thread in self._threads if thread.is_alive()]
                if len(self._threads) + sum(camera.is_over for camera in self._cameras) >= MOST_CAMERAS:
                    self._closed.wait(link.POLL_SECONDS)
                    continue
                try:
                    connection, (host, *_) = self._socket.accept()
                except OSError as error:
                    self._closed.wait(0 if isinstance(error, TimeoutError) else link.POLL_SECONDS)
                    continue
                self._threads.append(threading.Thread(target=self._serve, args=(connection, host), daemon=True))
                self._threads[-1].start()

    def _admitted(self, connection: socket.socket) -> str:
        name, secret = link.read_greeting(connection)
        if not link.is_name(name):
            raise ConnectionError("its name is not valid")
        if self._secret and not hmac.compare_digest(secret, self._secret):
            connection.sendall(link.greeting(""))
            raise ConnectionError("its token is wrong")
        connection.sendall(link.greeting(name))
        return name

    def _tell_refusal(self, host: str, error: OSError) -> None:
        """Once a minute, since a camera goes on trying."""
        reason = error.strerror or str(error)
        if isinstance(error, ssl.SSLError):
            reason = f"TLS failed with {error.reason}; does the camera have this server's --certificate?"
        if (refusal := (host, reason, time.monotonic() // 60)) not in self._refusals:
            self._refusals.append(refusal)
            warn(f"a connection from {host} is refused: {reason}")

    def _serve(self, connection: socket.socket, host: str) -> None:
        try:
            connection.settimeout(link.PATIENCE_SECONDS)
            connection = self._context.wrap_socket(connection, server_side=True) if self._context else connection
            name = self._admitted(connection)
        except OSError as error:
            connection.close()
            self._tell_refusal(host, error)
            return
        if any(other.name == name and not other.is_over for other in self._cameras):
            warn(f"{name}: is connected twice; if these are two cameras, give each its own --name")
        self._cameras.append(camera := Camera(name, self._on_loss))
        incoming = _Incoming(connection, self._closed)
        with connection, closing(camera):
            try:
                self._on_connect(name)
                self._receive(camera, incoming)
            except VcmError as error:
                if incoming.has_begun:
                    self._on_loss(f"{name}: {error}")

    def _record(self, name: str, recorder: Recorder, packet: Packet | Loss) -> None:
        """A full disk does not end the inference. It is told once, and tried again at each entry."""
        try:
            recorder.add(packet)
            if recorder.file:
                self._unrecorded.discard(name)
        except VcmError as error:
            if name not in self._unrecorded:
                self._unrecorded.add(name)
                self._on_loss(f"{name}: is not recorded until this is mended: {error}")

    def _receive(self, camera: Camera, incoming: _Incoming) -> None:
        # One clip to a connection: as a series, it ends at its end, with no wait for more.
        reader = next(ClipReader(incoming, MOST_PACKET_BYTES).series())
        with Recorder(reader, Path(self._archive or "", camera.name), self._segment, may_rename=True) as recorder:
            for packet in reader:
                if self._archive:
                    self._record(camera.name, recorder, packet)
                if isinstance(packet, Loss):
                    if packet.last is not None or not self._closed.is_set():
                        self._on_loss(f"{camera.name}: {packet}")
                elif not isinstance(packet, Payload) or packet.layer.kind.shows != Shows.FOR_PEOPLE:
                    camera.put(packet)
                    self._arrived.set()

    def turns(self, stop: Callable[[], bool] | None) -> Iterator[tuple[Camera, list[Packet]]]:
        """One payload from each camera in turn, and no packets for one that is gone. After a stop, what is left."""
        while not self._closed.is_set() or self._cameras:
            self._arrived.clear()
            is_idle = True
            for camera in list(self._cameras):
                was_over = camera.is_over
                if packets := camera.take():
                    is_idle = False
                    yield camera, packets
                elif was_over:
                    self._cameras.remove(camera)
                    yield camera, []
            if stop and stop():
                self.close()
            if is_idle:
                self._arrived.wait(link.POLL_SECONDS)

    def close(self) -> None:
        """Stop listening, and wait until each camera's segment is closed."""
        self._closed.set()
        self._accepting.join()
        deadline = time.monotonic() + 5 * _GRACE_SECONDS
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
        self._threads = []
