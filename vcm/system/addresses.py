"""Network addresses given in place of a file, and showing them without their secrets."""

import re

_SCHEME = r"[A-Za-z][A-Za-z0-9+]+"
_HOST = re.compile(r"(?:[\w.-]*|\[[\w:.%]+\])(?::\d+)?")
# `Path` leaves one slash of the two. Only a known scheme tells that from a spec such as `onnx:/models/best.onnx`.
_START = rf"(?:{_SCHEME}://|\b(?i:https?|rtsps?|rtmp[est]*|s?rtp|srt|rist|tcp|tls|udp|s?ftp|mms[ht]?|s3|gs):[/\\])"
_LOGIN_WITH_SPACES = r"[^\s/:@]*:(?!\d+\b)[^\n/@]*@"
_IN_TEXT = re.compile(rf"({_START})((?:{_LOGIN_WITH_SPACES})?\S*?)(?=[.,:;)'\"`]*(?:\s|$))")
# Messages tell users to fetch weights from such pages.
_PUBLIC = re.compile(r"https://(?:github\.com|huggingface\.co|download\.pytorch\.org)/[\w./-]*")


def is_address(source: object) -> bool:
    return isinstance(source, str) and bool(re.match(f"{_SCHEME}://", source))


def _host_only(start: str, rest: str) -> str:
    """Nothing tells a key in a path from a name, so the whole path goes."""
    if start.lower().startswith("file:") or _PUBLIC.fullmatch(start + rest):
        return start + rest
    scheme, (authority, *tail) = start.partition(":")[0], re.split(r"[/\\?#]", rest, maxsplit=1)
    _, login, host = authority.rpartition("@")
    path = "".join(tail)
    if "@" in path or not _HOST.fullmatch(host):  # What looks like the host may be part of a password.
        return f"{scheme}://***"
    return f"{scheme}://{'***@' * bool(login)}{host}{'/***' * bool(path)}"


def scrubbed(text: str) -> str:
    """Gives the text with each address in it cut down to its scheme, host and port.

    >>> scrubbed("rtsp://admin:secret@camera:554/live/key?token=1: no answer")
    'rtsp://***@camera:554/***: no answer'
    """
    return _IN_TEXT.sub(lambda found: _host_only(*found.groups()), text)


def shown(source: object) -> str:
    """A file's name, or an address without what could be a password or a key."""
    found = re.fullmatch(f"({_START})(.*)", str(source), re.DOTALL)
    return _host_only(*found.groups()) if found else str(source)
