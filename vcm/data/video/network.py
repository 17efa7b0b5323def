"""Opening an address, so that nothing is sent to a server whose certificate is not trusted."""

import io
import re
import socket
import ssl
import string
import urllib.request
from collections.abc import Callable
from contextlib import suppress
from http.client import HTTPException
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit

import av
import av.logging
import certifi
from av.container import InputContainer

from vcm.core.errors import VcmError
from vcm.data.video.ffmpeg_log import logged
from vcm.system.addresses import shown
from vcm.system.files import PathLike

TIMEOUT_SECONDS = 15.0

# With no `file` among them, a remote playlist cannot name what lies on this machine.
_PROTOCOLS = (
    "http,https,httpproxy,tcp,tls,udp,udplite,rtp,srtp,srt,rist,crypto,ftp,mmsh,mmst,"
    "rtmp,rtmps,rtmpt,rtmpts,rtmpe,rtmpte,ffrtmphttp,ffrtmpcrypt"
)
# FFmpeg does not hand its TLS options on to the addresses that these formats name.
_PLAYLISTS = {"hls", "dash", "concat", "imf"}
# Otherwise a chunked answer that breaks off reads as one that ended. FFmpeg's own retries would hide the gap.
_BREAKS_FAIL = {"reconnect": "1", "reconnect_streamed": "1", "reconnect_max_retries": "0"}
_TLS_PORTS = {"https": 443, "rtsps": 322, "rtmps": 443, "tls": 443}
_UNTRUSTED = "its certificate is not trusted, or is for another host; --certificate FILE.pem trusts a camera's own"
_LARGEST_SEGMENT = 2**28
_NAMED_IN_PLAYLIST = re.compile(rb'(?m)^[^#\s][^\r\n]*|(?<=URI=")[^"]+')


def reason_of(error: BaseException) -> str:
    """FFmpeg's own text repeats the address, password and all."""
    if isinstance(cause := getattr(error, "reason", None), OSError):
        error = cause
    if isinstance(error, ssl.SSLCertVerificationError):
        return _UNTRUSTED
    if isinstance(error, av.ExitError | TimeoutError):
        return f"no answer in {TIMEOUT_SECONDS:g} seconds"
    if isinstance(error, urllib.request.HTTPError):
        return f"the server returned {error.code}"
    return str(getattr(error, "strerror", None) or "the answer cannot be read")


class _Trust:
    """The system's authorities, or else one file that the user gave."""

    def __init__(self, certificate: PathLike | None) -> None:
        self._is_own = certificate is not None
        self.file = str(certificate or ssl.get_default_verify_paths().cafile or certifi.where())
        if certificate:
            self.context()

    def context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            context.load_verify_locations(self.file)
        except ssl.SSLError as error:
            raise VcmError(f"{self.file}: holds no certificate in PEM form") from error
        except OSError as error:
            raise VcmError(f"{self.file}: cannot read: {error.strerror}") from error
        return context

    def own_name(self, address: str) -> str | None:
        """The name in the server's certificate, if the user gave that very one. A camera's is rarely its address."""
        with suppress(OSError, ValueError):
            parts = urlsplit(address)
            if self._is_own and parts.scheme in _TLS_PORTS:
                context = self.context()
                context.check_hostname = False
                place = parts.hostname, parts.port or _TLS_PORTS[parts.scheme]
                with (
                    socket.create_connection(place, TIMEOUT_SECONDS) as plain,
                    context.wrap_socket(plain, server_hostname=parts.hostname) as secure,
                ):
                    facts: Any = secure.getpeercert()
                    served = ssl.DER_cert_to_PEM_cert(secure.getpeercert(binary_form=True) or b"")
                with open(self.file, "rb") as file:
                    if b"".join(served.encode().split()) in b"".join(file.read().split()):
                        names = [
                            name for kind, name in facts.get("subjectAltName", ()) if kind in ("DNS", "IP Address")
                        ]
                        names += [name for part in facts["subject"] for key, name in part if key == "commonName"]
                        return next(iter(names), None)
        return None


class _Playlists:
    """Fetches what FFmpeg's HLS reader asks for. What cannot be had is given as empty, and told to `on_failure`."""

    def __init__(
        self, trust: _Trust, own_name: str | None, options: dict[str, str], on_failure: Callable[[str], None]
    ) -> None:
        self._options, self._on_failure, self._logins = (
            options,
            on_failure,
            urllib.request.HTTPPasswordMgrWithDefaultRealm(),
        )
        context = trust.context()
        context.check_hostname = own_name is None
        self._opener = urllib.request.OpenerDirector()
        for handler in (
            urllib.request.ProxyHandler(),
            urllib.request.UnknownHandler(),
            urllib.request.HTTPHandler(),
            urllib.request.HTTPSHandler(context=context),
            urllib.request.HTTPRedirectHandler(),
            urllib.request.HTTPCookieProcessor(),
            urllib.request.HTTPBasicAuthHandler(self._logins),
            urllib.request.HTTPDigestAuthHandler(self._logins),
            urllib.request.HTTPErrorProcessor(),
            urllib.request.HTTPDefaultErrorHandler(),
        ):
            self._opener.add_handler(handler)

    def _fetched(self, address: str, asked: dict[str, str]) -> bytes:
        if address.startswith("crypto"):  # FFmpeg decrypts it, and here it does take the TLS options.
            with av.open(address, "r", "data", container_options=asked | self._options, timeout=TIMEOUT_SECONDS) as one:
                return b"".join(map(bytes, one.demux()))
        parts = urlsplit(address)
        parts, user, password = parts._replace(netloc=parts.netloc.rpartition("@")[2]), parts.username, parts.password
        if user:
            self._logins.add_password(None, f"{parts.scheme}://{parts.netloc}", unquote(user), unquote(password or ""))
        span = {"Range": f"bytes={asked['offset']}-{int(asked['end_offset']) - 1}"} if "end_offset" in asked else {}
        request = urllib.request.Request(quote(parts.geturl(), string.punctuation), headers=span)
        with self._opener.open(request, timeout=TIMEOUT_SECONDS) as response:
            data = response.read(_LARGEST_SEGMENT)
            if response.length or len(data) == _LARGEST_SEGMENT:
                raise HTTPException
        if response.url == request.full_url or not data.startswith(b"#EXTM3U"):
            return data
        # FFmpeg cannot know of the redirect, so the names in the playlist are made whole.
        return _NAMED_IN_PLAYLIST.sub(lambda name: urljoin(response.url, name[0].decode()).encode(), data)

    def __call__(self, address: str, _: int, asked: dict[str, str]) -> io.BytesIO:
        try:
            return io.BytesIO(self._fetched(address, asked))
        except (OSError, ValueError, HTTPException, av.FFmpegError) as error:
            self._on_failure(reason_of(error))
            return io.BytesIO()


def open_address(
    address: str,
    open_with: Callable[..., InputContainer],
    certificate: PathLike | None,
    failures: list[str],
) -> InputContainer:
    """`open_with` takes the source, FFmpeg's options and PyAV's. `failures` gets why a part of a playlist was lost."""
    scheme, _, rest = address.partition(":")
    address, trust = f"{scheme.lower()}:{rest}", _Trust(certificate)
    options = {"protocol_whitelist": _PROTOCOLS, "tls_verify": "1", "ca_file": trust.file}
    if own_name := trust.own_name(address):
        options["verifyhost"] = own_name
    if scheme.lower() == "rtsp":  # Over TCP, it loses no packets while the encoder is busy.
        options["rtsp_flags"] = "prefer_tcp"
    formats = {"format_whitelist": ",".join(sorted(av.formats_available - _PLAYLISTS))}
    try:
        with logged(av.logging.ERROR) as lines:
            try:
                return open_with(address, options | formats | _BREAKS_FAIL, timeout=TIMEOUT_SECONDS)
            except av.FFmpegError:
                if not any(source == "hls" for _, source, _ in lines):
                    raise
        fetch = _Playlists(trust, own_name, options, failures.append)
        one_by_one = {"http_persistent": "0", "http_multiple": "0"}
        return open_with(address, options | one_by_one, format="hls", timeout=TIMEOUT_SECONDS, io_open=fetch)
    except (av.FFmpegError, OSError) as error:
        is_untrusted = any(source == "tls" and "certificate" in text.lower() for _, source, text in lines)
        reason = _UNTRUSTED if is_untrusted else failures[0] if failures else reason_of(error)
        raise VcmError(f"{shown(address)}: cannot read video from this address: {reason}") from None
