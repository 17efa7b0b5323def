from pathlib import Path

import pytest

from vcm.system.addresses import scrubbed, shown


@pytest.mark.parametrize(
    ("address", "safe"),
    [
        ("rtsp://admin:secret@camera:554/live", "rtsp://***@camera:554/***"),
        ("rtsp://admin:p@ss'secret@[::1]:554", "rtsp://***@[::1]:554"),
        ("rtsp://admin:my secret@camera", "rtsp://***@camera"),
        ("rtsp://admin:se@/cret@camera/x", "rtsp://***"),
        ("rtsp://admin:1234/secret@camera/x", "rtsp://***"),
        ("rtsp://admin:secret", "rtsp://***"),
        ("rtsp://camera/user=a&password=secret&channel=1", "rtsp://camera/***"),
        ("rtmp://server/live/secret", "rtmp://server/***"),
        ("HTTPS://server/secret/index.m3u8", "HTTPS://server/***"),
        ("https://github.com/a/b?token=secret", "https://github.com/***"),
        ("srt://server:9?passphrase=secret", "srt://server:9/***"),
    ],
)
def test_secrets_are_not_shown(address, safe):
    assert shown(address) == shown(Path(address)) == shown(safe) == safe
    for form in (address, Path(address), safe):
        assert scrubbed(f"{form}: failed ('{form}'), as did {form}") == f"{safe}: failed ('{safe}'), as did {safe}"


@pytest.mark.parametrize(
    "text",
    [
        "onnx:/models/best.onnx",
        r"C:\clips\a@b.mp4",
        "file:///clips/a.mp4",
        "tcp://host:9000 refused user@host",
        "download https://github.com/owner/name/releases/download/0.1/weights.onnx and put it there",
    ],
)
def test_other_text_stays(text):
    assert scrubbed(text) == text
