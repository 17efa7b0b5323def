"""Certificates, and the playlists whose parts are fetched apart from FFmpeg for their sake."""

import base64
import shutil
import ssl
import subprocess

import pytest

from vcm.core.errors import VcmError
from video_samples import distance, panning, write_video
from video_servers import http, playlist, read, serving

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make certificates")

FRAMES = panning(12)


@pytest.fixture(scope="module")
def certified(tmp_path_factory):
    """Gives a self-signed certificate's file and a server's context: `ours` for loopback, `camera` for another name."""
    folder, found = tmp_path_factory.mktemp("certificates"), {}
    for name, host in {"ours": "IP:127.0.0.1", "camera": "DNS:camera.invalid"}.items():
        command = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN={name}"
        command += f" -keyout {name}.key -out {name}.pem -addext subjectAltName={host}"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        found[name] = folder / f"{name}.pem", ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        found[name][1].load_cert_chain(folder / f"{name}.pem", folder / f"{name}.key")
    return found


@pytest.fixture
def footage(tmp_path):
    return write_video(tmp_path / "a.ts", FRAMES).read_bytes()


@pytest.mark.parametrize("scheme", ["https", "rtsps", "rtmps", "tls"])
@pytest.mark.parametrize("trusted", [None, "ours"])
def test_an_untrusted_server_hears_nothing(certified, scheme, trusted):
    heard = []
    with serving(lambda *_: heard.append(1), certified["camera"][1]) as host, pytest.raises(VcmError) as refusal:
        read(f"{scheme}://user:secret@{host}/a/b", certificate=trusted and certified[trusted][0])
    assert not heard and "certificate is not trusted" in str(refusal.value) and "secret" not in str(refusal.value)


@pytest.mark.parametrize("page", ["/redirect", "/a.m3u8", "/master.m3u8"])
def test_nor_does_one_that_a_trusted_server_points_to(certified, footage, page):
    heard, (file, tls) = [], certified["ours"]
    with serving(http({"/a.ts": footage}, heard=heard), certified["camera"][1]) as other:
        pages = {
            "/redirect": f"https://{other}/a.ts",
            "/a.m3u8": playlist(f"https://{other}/a.ts"),
            "/master.m3u8": f"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nhttps://{other}/a.m3u8\n".encode(),
        }
        with serving(http(pages), tls) as host, pytest.raises(VcmError, match="certificate is not trusted"):
            read(f"https://{host}{page}", certificate=file)
    assert not heard


@pytest.mark.parametrize("page", ["/a.ts", "/a.m3u8"])
@pytest.mark.parametrize("name", ["ours", "camera"])
def test_a_cameras_own_certificate_is_trusted_whatever_its_name(certified, footage, name, page):
    (file, tls), login = certified[name], base64.b64encode(b"user:p@ss").decode()
    with serving(http({"/a.ts": footage, "/a.m3u8": playlist("a.ts")}, login=login), tls) as host:
        frames, told = read(f"https://user:p%40ss@{host}{page}", certificate=file)
    assert distance([frame.pixels for frame in frames], FRAMES) < 4 and not told


def test_the_systems_authorities_vouch_only_for_the_right_name(certified, footage, monkeypatch):
    for name, (file, tls) in certified.items():
        monkeypatch.setenv("SSL_CERT_FILE", str(file))
        with serving(http({"/a.ts": footage}), tls) as host:
            if name == "ours":
                assert len(read(f"https://{host}/a.ts")[0]) == 12
            else:
                with pytest.raises(VcmError, match="another host"):
                    read(f"https://{host}/a.ts")


def test_a_bad_certificate_file_is_named(cli, tmp_path):
    (tmp_path / "a.pem").write_text("Some words.")
    with serving(http({})) as host:
        command = ("encode", f"https://{host}/a", "--for", "machines", "-o", tmp_path / "a.vcm", "--certificate")
        cli(*command, tmp_path / "a.pem").refused(1, "a.pem", "no certificate")
        cli(*command, tmp_path / "gone.pem").refused(1, "gone.pem", "cannot read")


def test_a_playlist_that_has_moved_is_encrypted_and_lacks_a_part(footage):
    key = bytes(range(16))
    command = ["openssl", "enc", "-aes-128-cbc", "-K", key.hex(), "-iv", key.hex()]
    pages = {
        "/a.m3u8": "/moved/a.m3u8",
        "/moved/a.m3u8": playlist("a.ts", "gone.ts", key=f'#EXT-X-KEY:METHOD=AES-128,URI="key",IV=0x{key.hex()}'),
        "/moved/a.ts": subprocess.run(command, input=footage, capture_output=True, check=True).stdout,
        "/moved/key": key,
    }
    with serving(http(pages)) as host:
        frames, (told,) = read(f"http://{host}/a.m3u8")
    assert distance([frame.pixels for frame in frames], FRAMES) < 4 and told.is_loss and "404" in told.text
