"""One process, with one copy of the network, for many cameras."""

from collections.abc import Callable, Iterator
from typing import Self

from vcm.api.findings import ClipAnalysis, ClipTask, Findings
from vcm.codec.bitstream.clip_container import Entry, Packet, note_time
from vcm.codec.bitstream.clip_timing import Timetable
from vcm.codec.layers.interface import DecoderChoice
from vcm.codec.model import Model, shipped_model
from vcm.core.errors import StreamError, VcmError, warn
from vcm.live.receiver import Camera, Receiver
from vcm.system.files import PathLike

MOST_FRAME_PIXELS, MOST_PIXELS = 2**24, 2**27
"""Of one camera, and of all together. A decoder's memory follows the size that its peer states."""

_BLOCK = 64


class _Watch:
    """The decoding of one connection. After a packet that does not decode, it waits for the next entry."""

    def __init__(self, entry: Entry) -> None:
        self.pixels = (entry.size.width + _BLOCK) * (entry.size.height + _BLOCK)
        self.times, self.is_broken = Timetable(entry.frame, entry.rate), False
        self.analysis: ClipAnalysis | None = None


class Server:
    """Listens for cameras from the moment it is made. Iterating runs the task on their frames, taking them in turn.

    Args:
        address: `tcp://HOST:PORT`. With no host it is loopback, and port 0 takes a free one. `address` then tells it.
        task: `detection`, `segmentation` or `tracking`. `network`, `model`, `skip_head` and `decoder` are
            as in `infer`.
        archive: A folder in which to record each camera, under its name, whether or not the task keeps up.
        segment: The seconds after which a recording goes on in a new file.
        certificate: The server's own, as a PEM file, for TLS. Any address but loopback needs it, and a token.
        key: Its private key, unless that is in the same file.
        token: What cameras must know. The default is the variable `VCM_TOKEN`.
        stop: Once this returns true, the server closes, and the iteration ends with the frames that have arrived.
        on_connect: Is given the name of each camera that connects, from any thread.
        on_loss: Is told of damage, breaks and skipped frames, from any thread, in place of a `VcmWarning`.

    Example:
        >>> with vcm.Server("tcp://:9000", "detection", archive="archive") as server:
        ...     for found in server:
        ...         print(found.source, found.taken, len(found.predictions))
    """

    def __init__(
        self,
        address: str,
        task: str,
        *,
        network: str | None = None,
        model: Model | None = None,
        archive: PathLike | None = None,
        segment: float = 60,
        certificate: PathLike | None = None,
        key: PathLike | None = None,
        token: str | None = None,
        stop: Callable[[], bool] | None = None,
        on_connect: Callable[[str], None] | None = None,
        on_loss: Callable[[str], None] | None = None,
        skip_head: bool = False,
        decoder: DecoderChoice | None = None,
    ) -> None:
        self._task = ClipTask(task, network, model or shipped_model(), skip_head, decoder)
        self._stop, self._on_loss = stop, on_loss or warn
        self._watches, self._last_track = dict[Camera, _Watch](), 0
        self._receiver = Receiver(
            address,
            token=token,
            certificate=certificate,
            key=key,
            archive=archive,
            segment=segment,
            on_connect=on_connect or (lambda _: None),
            on_loss=self._on_loss,
        )
        self.address = self._receiver.address
        try:
            self._task.pixel_network()
        except BaseException:
            self.close()
            raise

    def _watch(self, camera: Camera, entry: Entry) -> _Watch:
        """A camera that cannot be served is still recorded."""
        watch, used = _Watch(entry), sum(one.pixels for one in self._watches.values() if one.analysis)
        try:
            if watch.pixels > min(MOST_FRAME_PIXELS, MOST_PIXELS - used):
                raise StreamError(f"there is no room for frames of {entry.size}, so they are not decoded")
            watch.analysis = ClipAnalysis(self._task, camera.name, entry, watch.times.moment, self._last_track)
        except VcmError as error:
            self._on_loss(f"{camera.name}: {error}")
        return watch

    def _findings(self, camera: Camera, packet: Packet) -> Iterator[Findings]:
        if isinstance(packet, Entry):
            self._watches[camera] = self._watches.get(camera) or self._watch(camera, packet)
            self._watches[camera].is_broken = False
        if not (watch := self._watches.get(camera)) or not watch.analysis or watch.is_broken:
            return
        note_time(watch.times, packet)
        try:
            yield from watch.analysis.findings(packet)
        except VcmError as error:
            watch.is_broken = True
            self._on_loss(f"{camera.name}: frame {packet.frame} and the rest of its period cannot be decoded: {error}")
        self._last_track = max(self._last_track, watch.analysis.last_track)

    def __iter__(self) -> Iterator[Findings]:
        for camera, packets in self._receiver.turns(self._stop):
            if not packets:
                self._watches.pop(camera, None)
            for packet in packets:
                yield from self._findings(camera, packet)

    def close(self) -> None:
        """Stop listening, and close each camera's segment."""
        self._receiver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
