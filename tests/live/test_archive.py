"""Segments, times of day, and cuts. No test here decodes, but for those that say so."""

import io
import os
import warnings
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

import vcm
from live_support import NOON, clip, frames, readings
from vcm.benchmark.commands import cutting
from vcm.benchmark.measuring import Inputs
from vcm.codec.bitstream.clip_container import Clock, Date, End, Entry, packet_bytes
from vcm.codec.bitstream.clip_reader import ClipReader, Loss
from vcm.codec.bitstream.clip_timing import Pacer
from vcm.codec.bitstream.headers import LayerHeader, Payload
from vcm.codec.layers.table import kind_named
from vcm.live import archive
from vcm.system.times import position, seconds_of
from video_samples import write_video

BASE = LayerHeader(kind_named("base"), 3.0, b"abc", b"def")
BEGAN = datetime.fromisoformat(NOON)


def recording(times, period=4, step=1, began=BEGAN, size=(48, 32)):
    """The packets of frames at these times, at a stated two a second. Each payload is its frame's time of day."""
    pacer, entry = Pacer(Fraction(2), Fraction(1, 1000)), Entry(vcm.Size(*size), (BASE,), 1, Fraction(2), step)
    for number, time in enumerate(times, 1):
        if is_entry := (number - 1) % (period * step) == 0:
            yield from map(packet_bytes, [replace(entry, frame=number), Date(number, seconds_of(began))])
        if pace := pacer.change_at(number, Fraction(time), is_entry):
            yield packet_bytes(Clock(pace.frame, pace.time, pace.interval))
        if (number - 1) % step == 0:
            taken = began + timedelta(seconds=float(time))
            yield packet_bytes(Payload(BASE, number, 0 if is_entry else step, taken.isoformat().encode()))
    yield packet_bytes(End(number))


def steady(count):
    return [Fraction(number, 2) for number in range(count)]


def moments(stream):
    """Of each coded frame, which must be the one that the payload states."""
    found = []
    for packet in (reader := ClipReader(io.BytesIO(stream))):
        assert not isinstance(packet, Loss)
        if isinstance(packet, Payload):
            found.append(reader.moment(packet.frame))
            assert found[-1].taken == datetime.fromisoformat(packet.data.decode())
    return found


def at(seconds):
    return BEGAN + timedelta(seconds=float(seconds))


@pytest.fixture
def folder(tmp_path):
    """Twenty seconds, in five segments of eight frames."""
    vcm.record(recording(steady(40)), tmp_path / "gate", 3)
    for path in (tmp_path / "gate").iterdir():
        os.utime(path, (0, 0))
    return tmp_path / "gate"


def test_the_bytes_of_a_date():
    assert packet_bytes(Date(65, seconds_of(BEGAN))).hex() == "b643160000004100066414fef73000bf9d"


def test_segments_rotate_at_entries_and_each_is_a_whole_clip(folder):
    assert sorted(os.listdir(folder)) == [f"20270102T1200{second:02}.000Z.vcm" for second in range(0, 20, 4)]
    facts = vcm.info(folder / "20270102T120004.000Z.vcm")
    assert (facts["frames"], facts["taken"], facts["layers"][0]["damage"]) == (8, "2027-01-02T12:00:04.000Z", None)
    assert vcm.extract(folder) == b"".join(recording(steady(40)))
    with pytest.raises(vcm.VcmError, match="in the way"):
        vcm.record(recording(steady(2)), folder)
    assert len(os.listdir(folder)) == 5


@given(st.lists(st.integers(1, 12), min_size=2, max_size=20), st.integers(1, 4), st.integers(1, 3), st.data())
def test_a_cut_across_segments_is_that_of_the_whole_clip(tmp_path_factory, gaps, period, step, data):
    times = [Fraction(sum(gaps[:n]), 8) for n in range(1 + len(gaps) // step * step)]
    whole, folder = b"".join(recording(times, period, step)), tmp_path_factory.mktemp("archive")
    vcm.record([whole], folder, data.draw(st.sampled_from([0.1, 2, 5])))
    first, last = sorted(data.draw(st.tuples(*[st.integers(1, len(times))] * 2)))
    entry = first - (first - 1) % (period * step)
    spell = data.draw(st.sampled_from([int, lambda n: f"{float(times[n - 1])}s", lambda n: at(times[n - 1])]))
    for source in (whole, folder):
        cut = moments(vcm.extract(source, start=spell(first), end=spell(last)))
        assert [(one.frame, one.time) for one in cut] == [(n, times[n - 1]) for n in range(entry, last + 1, step)]
    assert vcm.extract(folder) == vcm.extract(whole) == whole


def test_a_cut_opens_few_files(tmp_path, monkeypatch):
    vcm.record(recording(steady(256), period=1), tmp_path, 0.5)
    opened, beginning = [], archive._beginning
    monkeypatch.setattr(archive, "_beginning", lambda path: opened.append(path) or beginning(path))
    assert len(archive.segments(tmp_path, at(50), at(51))) == 3 and len(opened) <= 18


def test_a_restarted_camera_is_joined_by_the_time_of_day(folder, cli, tmp_path):
    vcm.record(recording(steady(8), began=at(60)), folder)
    with pytest.warns(vcm.VcmWarning, match="footage is missing before 2027-01-02T12:01:00"):
        cut = moments(vcm.extract(folder, start=at(18), end=at(61)))
    assert [one.frame for one in cut] == list(range(37, 44))
    assert [one.time for one in cut] == [18, 18.5, 19, 19.5, 60, 60.5, 61]
    assert moments(vcm.extract(folder, start=at(40), end=at(60)))[0].taken == at(60)
    command = "extract", folder, "-o", tmp_path / "a.vcm"
    cli(*command, "--start", "3s").refused(2, "several recordings", "time of day")
    cli(*command, "--start", at(30), "--end", at(40)).refused(1, "nothing was recorded then", "12:01:00")
    vcm.record(recording(steady(8), began=at(64), size=(64, 64)), folder)
    cli(*command, "--start", at(61)).refused(1, "change at 2027-01-02T12:01:04")
    assert not (tmp_path / "a.vcm").exists()


def test_a_lost_segment_is_named_and_the_rest_is_cut(folder, cli, tmp_path):
    (folder / "20270102T120008.000Z.vcm").write_text("garbage")
    run = cli("extract", folder, "--start", "5s", "--end", "13s", "-o", tmp_path / "a.vcm")
    assert run.status == 1 and "20270102T120008.000Z.vcm: not a .vcm stream" in run.err
    assert [one.time for one in moments((tmp_path / "a.vcm").read_bytes())] == [*steady(16)[8:], 12, 12.5, 13]


def test_a_segment_that_is_being_written_is_not_damaged(folder, cli, tmp_path):
    last, command = max(folder.iterdir()), ("extract", folder, "--start", "17s", "-o", tmp_path / "a.vcm")
    last.write_bytes(last.read_bytes()[:-12])
    (folder / "20270102T120020.000Z.vcm").touch()
    assert cli(*command).err == "" and vcm.info(tmp_path / "a.vcm")["frames"] == 7
    os.utime(last, (0, 0))
    cli(*command).refused(1, last.name, "truncated")


def test_the_command_on_a_whole_archive(folder, cli, tmp_path):
    span = "--start", "5s", "--end", "9s"
    assert cli("extract", tmp_path, *span, "-o", tmp_path / "part").err == ""
    assert [vcm.info(path)["frames"] for path in sorted(tmp_path.glob("part/gate/*"))] == [8, 3]
    cli("extract", tmp_path, *span, "-o", tmp_path / "a.vcm").refused(1, "one camera")
    cli("extract", folder, "-o", min(folder.iterdir())).refused(2, "a segment of the input")
    cli("extract", folder, "--start", "9s", "--end", "5s", "-o", "-").refused(2, "after the end")
    for command in ("extract", "decode"):
        cli(command, folder, "-o", tmp_path / "a.mp4").refused(2, "for one video")


def test_the_ways_to_say_when():
    assert [position(text) for text in ("120", " 3S", "3,5 s", ".5s")] == [120, 3, Fraction(7, 2), Fraction(1, 2)]
    for text in (NOON, "2027-01-02 13:00+01:00", "20270102T120000.000Z", "2027-01-02t12:00z"):
        assert position(text) == BEGAN
    assert position("2027-01-02T12:00") == datetime(2027, 1, 2, 12).astimezone(UTC)
    for text in ("12:00", "3.5", "3m", "02/01/2027", "-3s", ""):
        with pytest.raises(vcm.UsageError, match="is not a frame"):
            position(text)


def test_encoding_into_segments_and_decoding_them(cli, tmp_path):
    def dated(track):
        track.container.metadata["creation_time"] = NOON

    source = write_video(tmp_path / "a.mp4", frames(6), rate=2, prepare=dated)
    command = "encode", source, "--for", "machines", "--intra-period", 2, "--segment", 1, "-o"
    assert cli(*command, tmp_path / "gate").err == ""
    assert [readings(path) for path in sorted(tmp_path.glob("gate/*"))] == [[(0, n), (0, n + 1)] for n in (1, 3, 5)]
    assert [one.taken for one in vcm.decode_clip(vcm.extract(tmp_path / "gate"))] == list(map(at, steady(6)))
    cli(*command, tmp_path / "gate").refused(1, "in the way")
    cli(*command, tmp_path / "a.vcm").refused(2, "give a folder")
    assert cli(*command, tmp_path / "gate", "--taken", "2030-05-06T07:08Z").status == 0
    assert (tmp_path / "gate" / "20300506T070802.000Z.vcm").exists()


@pytest.mark.parametrize("step", [1, 2])
def test_a_vvc_picture_decodes_across_segments(tmp_path, step):
    packets = clip(10, uses="machines,picture", picture_quality=6, frame_step=step)
    vcm.record(packets, tmp_path, 2)
    assert min(os.listdir(tmp_path)) == "frame-0000000001.vcm" and len(os.listdir(tmp_path)) == 3
    with warnings.catch_warnings(action="error"):
        assert vcm.extract(tmp_path) == b"".join(packets)
        cut = vcm.extract(tmp_path, start="2.5s", end="3s")
        assert [one.number for one in vcm.decode_clip(cut, unfiltered=True)] == [5, 6, 7, 8]
    with pytest.raises(vcm.StreamError, match="does not state the time of day"):
        vcm.extract(tmp_path, start=NOON)


def test_the_benchmark(monkeypatch):
    monkeypatch.setitem(cutting.__globals__, "milliseconds", lambda *runs: [run() is not None for run in runs])
    (row,) = cutting(Inputs(vcm.Model(), []), minutes=2)
    assert "20 segments" in row.name and row.ratio == 1
