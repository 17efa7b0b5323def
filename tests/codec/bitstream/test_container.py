import pytest
from hypothesis import given
from hypothesis import strategies as st

import vcm
from vcm.codec.bitstream import headers
from vcm.codec.bitstream.container import Layer, Stream
from vcm.codec.layers.table import LAYERS, kind_named
from vcm.core.errors import StreamError
from vcm.core.types import Size

layers = st.builds(
    Layer,
    st.sampled_from(LAYERS),
    st.integers(32, 192).map(lambda n: n / 32),
    st.binary(min_size=3, max_size=3),
    payload=st.binary(max_size=300),
)
sizes = st.builds(Size, st.integers(1, 65535), st.integers(1, 2048))
streams = st.builds(Stream, sizes, st.lists(layers, min_size=1, max_size=4).map(tuple))


def three_layers():
    kinds = (kind_named("scene"), kind_named("objects"), kind_named("picture"))
    return Stream(
        Size(64, 48), tuple(Layer(kind, 3.0, b"abc", payload=bytes([kind.code]) * 40) for kind in kinds)
    ).to_bytes()


def is_whole(data):
    try:
        return not any(layer.damage for layer in Stream.from_bytes(data).layers)
    except StreamError:
        return False


@given(streams)
def test_round_trip(stream):
    assert Stream.from_bytes(stream.to_bytes()) == stream


@pytest.mark.parametrize("length", [0, 127, 128, 2**14, 2**21, 2**22])
def test_one_layer_costs_at_most_20_bytes(length):
    assert (
        len(Stream(Size(65535, 2048), (Layer(kind_named("picture"), 6.0, b"abc", payload=bytes(length)),)).to_bytes())
        - length
        <= 20
    )


def test_every_bit_flip_and_truncation_is_noticed():
    data = three_layers()
    assert is_whole(data)
    for index in range(len(data)):
        assert not is_whole(data[:index])
        for bit in range(8):
            assert not is_whole(data[:index] + bytes([data[index] ^ 1 << bit]) + data[index + 1 :])
    assert not is_whole(data + b"x")


@given(st.binary(max_size=60))
def test_garbage_is_only_ever_a_stream_error(tail):
    assert not is_whole(headers.IMAGE_MAGIC + b"\x11" + tail)


def test_future_versions_and_foreign_files_are_named():
    data = three_layers()
    with pytest.raises(StreamError, match="version 2"):
        vcm.info(data[:2] + b"\x23" + data[3:])
    with pytest.raises(StreamError, match=r"not a \.vcm"):
        vcm.info(b"\x89PNG\r\n")


def test_a_header_past_the_limits_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(headers, "MAX_PIXELS", 2**40)
        data = Stream(Size(65535, 65535), (Layer(kind_named("picture-alone"), 1.0, b"abc", payload=b"x"),)).to_bytes()
    with pytest.raises(StreamError, match="limits"):
        vcm.decode(data)


@pytest.mark.parametrize(
    ("uses", "names"),
    [
        ("classification", ["scene"]),
        ("tracking", ["objects"]),
        ("picture", ["objects", "picture"]),
        ("detection,classification", ["scene", "objects"]),
    ],
)
def test_extract_keeps_what_a_use_needs(uses, names):
    assert [layer["name"] for layer in vcm.info(vcm.extract(three_layers(), uses))["layers"]] == names


def test_intact_layers_outlive_a_damaged_later_one():
    cut = three_layers()[:-5]
    assert vcm.extract(cut, "detection") == vcm.extract(three_layers(), "detection")
    assert "picture" not in vcm.info(cut)["uses"]
    with pytest.raises(StreamError, match="picture layer is truncated"):
        vcm.extract(cut, "picture")
