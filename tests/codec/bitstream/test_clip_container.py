import io
import os
from dataclasses import replace
from fractions import Fraction
from itertools import accumulate

import pytest
from hypothesis import given
from hypothesis import strategies as st

import vcm
from vcm.codec.bitstream.clip_container import MAX_FRAMES, Clock, End, Entry, packet_bytes, storable_rate
from vcm.codec.bitstream.clip_reader import ClipReader, Loss
from vcm.codec.bitstream.clip_timing import Pacer
from vcm.codec.bitstream.headers import LayerHeader, Payload
from vcm.codec.layers.table import kind_named
from vcm.core.types import Size

OBJECTS, CUSTOM = (LayerHeader(kind_named(name), 2.5, b"abc", b"def") for name in ("objects", "custom"))
VVC = LayerHeader(kind_named("picture-vvc"), 3.0, b"vvc")
ENTRY = Entry(Size(960, 540), (OBJECTS, VVC), 1, Fraction(30000, 1001), 1)


@st.composite
def clips(draw):
    """With a custom layer, the entry lists its layers and the packets have long tags."""
    step, period, packets = draw(st.integers(1, 3)), draw(st.integers(1, 4)), []
    layer, payloads = draw(st.sampled_from([OBJECTS, CUSTOM])), st.binary(max_size=150)
    for index in range(draw(st.integers(2, 4))):
        first = 1 + index * period * step
        packets.append(replace(ENTRY, layers=(layer, VVC), frame=first, frame_step=step))
        packets += [Payload(layer, first + n * step, step * (n > 0), draw(payloads)) for n in range(period)]
        packets.append(Payload(VVC, first, 0, draw(st.binary(max_size=20)), period * step))
    last = first + period * step - 1
    return [*packets[:-1], *[Payload(layer, last, step - 1, b"")] * (step > 1), packets[-1], End(last)]


def is_frame(packet):
    return isinstance(packet, Payload) and packet.layer != VVC


def joined(packets):
    return b"".join(packet_bytes(packet) for packet in packets)


def read(data):
    return list(ClipReader(io.BytesIO(data)))


@given(clips())
def test_round_trip(packets):
    assert read(joined(packets)) == packets


@given(clips(), st.data())
def test_a_flipped_bit_is_reported_and_costs_at_most_the_rest_of_its_period(packets, data):
    which = data.draw(st.integers(1, len(packets) - 2))
    hit = bytearray(packet_bytes(packets[which]))
    hit[data.draw(st.integers(0, len(hit) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    got = read(joined(packets[:which]) + hit + joined(packets[which + 1 :]))
    missing = [packet for packet in packets if packet not in got]
    assert [packet for packet in got if not isinstance(packet, Loss)] == [p for p in packets if p not in missing]
    assert missing == packets[which : which + len(missing)]
    assert all(is_frame(packet) for packet in missing[1:])
    for packet in missing:
        layers = packet.layers if isinstance(packet, Entry) else [packet.layer]
        assert any(isinstance(x, Loss) and x.layer in layers and x.first <= packet.frame <= x.last for x in got)


@given(clips(), st.data())
def test_a_missing_packet_or_end_is_reported(packets, data):
    whole = joined(packets)
    cut = data.draw(st.integers(len(packet_bytes(packets[0])), len(whole) - 1))
    assert read(whole[:cut])[-1].last is None
    which = data.draw(st.sampled_from([n for n, packet in enumerate(packets) if is_frame(packet)]))
    assert any(isinstance(packet, Loss) for packet in read(joined(packets[:which] + packets[which + 1 :])))


@given(clips(), st.integers(1, 30))
def test_entering_at_an_intra_frame_or_anywhere_before_it(packets, early):
    second = next(n for n, packet in enumerate(packets) if n and isinstance(packet, Entry))
    assert read(joined(packets[second:])) == packets[second:]
    got = read(joined(packets[:second])[-early:] + joined(packets[second:]))
    assert [packet for packet in got if not isinstance(packet, Loss)] == packets[second:]


def test_a_damaged_length_does_not_hold_up_a_pipe():
    later = replace(ENTRY, frame=9)
    reading, writing = os.pipe()
    os.write(writing, packet_bytes(ENTRY) + b"\0\xff\xff\x01" + packet_bytes(later))
    os.set_blocking(reading, False)
    with open(reading, "rb") as pipe:
        waits, read1 = [], pipe.read1
        pipe.read1 = lambda size: read1(size) or waits.append(size) or b""
        packets = iter(ClipReader(pipe))
        assert [next(packets), next(packets)] == [ENTRY, later]
    os.close(writing)
    assert not waits


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (packet_bytes(replace(ENTRY, frame=MAX_FRAMES + 1)), "limit"),
        (packet_bytes(replace(ENTRY, size=Size(65535, 65535))), "limits"),
        (b"\xb6C\x20" + bytes(40), "clip version 2"),
        (b"GIF89a" * 99, "not a .vcm stream"),
        (joined([ENTRY, End(1), ENTRY]), "another clip"),
        (joined([ENTRY, replace(ENTRY, frame=2, size=Size(8, 8))]), "another clip"),
        (joined([ENTRY, *[Payload(VVC, 1, 0, b"")] * 2]), "out of place"),
    ],
)
def test_refusals(data, cause):
    with pytest.raises(vcm.StreamError, match=cause):
        vcm.info(data)


def timed_clip(times, tolerance=Fraction(1, 120)):
    """An entry comes every four frames."""
    pacer, packets = Pacer(ENTRY.rate, tolerance), []
    for frame, time in enumerate(times, 1):
        packets += [replace(ENTRY, frame=frame, layers=(OBJECTS,))] * (frame % 4 == 1)
        if pace := pacer.change_at(frame, time, frame % 4 == 1):
            packets.append(Clock(**vars(pace)))
        packets.append(Payload(OBJECTS, frame, int(frame % 4 != 1), b"x"))
    return [*packets, End(frame)]


def times_in(packets):
    reader = ClipReader(io.BytesIO(joined(packets)))
    return [reader.times.time_of(packet.frame) for packet in reader if is_frame(packet)]


@given(st.lists(st.sampled_from([1, 33, 34, 100]) | st.integers(1, 10**7), min_size=5, max_size=30))
def test_every_frame_keeps_its_time_wherever_a_reader_joins(milliseconds):
    times = [Fraction(total, 1000) for total in accumulate([0, *milliseconds])]
    packets = timed_clip(times)
    got = times_in(packets)
    assert read(joined(packets)) == packets and got == sorted(set(got))
    assert max(abs(ours - true) for ours, true in zip(got, times, strict=True)) < Fraction(1, 119)
    second = next(n for n, packet in enumerate(packets) if n and isinstance(packet, Entry))
    assert times_in(packets[second:]) == got[4:]


def test_a_steady_clip_has_no_clock():
    rounded = [Fraction(round(1000 * number / ENTRY.rate), 1000) for number in range(300)]
    assert timed_clip(rounded) == timed_clip([None] * 300)
    assert not any(isinstance(packet, Clock) for packet in timed_clip(rounded))


def test_the_bytes_of_a_clock():
    assert (
        packet_bytes(Clock(2, Fraction(1), Fraction(1, 10)))[:-2].hex() == "b64313" + f"{2:08x}{10**6:016x}{10**5:08x}"
    )


@given(st.fractions(Fraction(1, 1000), 10_000))
def test_any_frame_rate_can_be_stored(rate):
    stored = read(packet_bytes(replace(ENTRY, rate=storable_rate(rate))))[0].rate
    assert float(stored) == pytest.approx(float(rate), rel=1e-4)
