"""Servers of video on loopback."""

import socket
import threading
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice

from vcm.data.video.reader import ClipOptions, open_clip


@contextmanager
def serving(answer, tls=None):
    """Gives the host and port. `answer` gets each connection as a file, and an event that is set at the end."""
    done = threading.Event()

    def accept():
        while not done.is_set():
            with suppress(OSError), server.accept()[0] as plain:
                plain.settimeout(30)
                with tls.wrap_socket(plain, server_side=True) if tls else plain as one, one.makefile("rwb") as file:
                    if file.peek(1):
                        answer(file, done)

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(0.02)
        thread = threading.Thread(target=accept)
        thread.start()
        try:
            yield f"127.0.0.1:{server.getsockname()[1]}"
        finally:
            done.set()
            thread.join()


def request(file):
    return b"".join(iter(lambda: file.readline().rstrip(b"\r\n") + b"\n", b"\n")).decode()


def http(pages, sent=None, then_wait=False, heard=None, login=None):
    """A page that is text redirects there."""

    def answer(file, done):
        asked = request(file)
        if heard is not None:
            heard.append(asked)
        body, status = pages.get(asked.split()[1].partition("?")[0]), "200 OK"
        if login and login not in asked:
            body, status = b"", '401 Unauthorized\r\nWWW-Authenticate: Basic realm="camera"'
        elif not isinstance(body, bytes):
            body, status = b"", f"302 Found\r\nLocation: {body}" if body else "404 Not Found"
        file.write(f"HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {len(body)}\r\n\r\n".encode())
        file.write(body[:sent])
        file.flush()
        if then_wait:
            done.wait()

    return answer


def playlist(*segments, key=""):
    parts = "".join(f"#EXTINF:0.48,\n{segment}\n" for segment in segments)
    return f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n{key}\n{parts}#EXT-X-ENDLIST\n".encode()


def read(address, most=None, **options):
    told = []
    clip = replace(
        open_clip(address, ClipOptions(**{"reconnect": 10, "is_bounded": bool(most), **options})), report=told.append
    )
    return list(islice(clip.timed_frames(), most)), told
