"""The base layer, trained at toy size."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import latent_digests
import reference_decoder
import toys
import vcm
from latent_digests import latent_of
from reference_trellis import base_levels
from support import screenshot, synthetic
from vcm.codec.bitstream.container import Stream
from vcm.codec.layers.base import coder as base_coder
from vcm.codec.layers.base import machine_decoder
from vcm.codec.layers.base.coder import halvings_for, pyramid_of, step_size
from vcm.codec.layers.base.picture import finest_bands, in_colour
from vcm.codec.layers.table import kind_named
from vcm.codec.wavelet import pyramid_scan as pyramid_walk
from vcm.codec.wavelet import transform as wavelet
from vcm.core.registry import make_codec, make_network
from vcm.core.tensors import count_multiply_adds, to_batch
from vcm.core.types import Size
from vcm.data.images import size_of, write_image
from vcm.metrics.picture import psnr
from vcm.nn import ScalableCodec
from vcm.training.rate_lambdas import RateLambdas


@pytest.fixture(scope="module")
def model(toy_base):
    return vcm.Model(toy_base.output)


def round_trip(model, image, **options):
    stream = vcm.encode(image, "machines", model=model, **options)
    return len(stream), psnr(image, vcm.decode(stream, model=model).pixels)


def test_training_saves_bits_and_reaches_the_gate_and_the_steps(model, photos, tmp_path_factory, astronaut):
    start = vcm.Model(toys.train("base", photos, tmp_path_factory, toys.BASE, steps=1).output)
    (before, was), (after, now) = (round_trip(one, astronaut, quality=4) for one in (start, model))
    assert np.log2(after / before) < (now - was) / 4 - 0.1  # A doubling of the bits buys about 4 dB here.
    for weights in (
        model.current("base").module.encoder["leave8"].weight,
        model.current("base").module.coder.priors[2].steppers[0].weight,
    ):
        assert weights.abs().max() > 0.01


def test_rate_and_fidelity_rise_with_quality_and_a_rate_can_be_asked_for(model, astronaut):
    lengths, decibels = zip(*(round_trip(model, astronaut, quality=quality) for quality in (1, 2.5, 4, 6)), strict=True)
    assert list(lengths) == sorted(set(lengths)) and list(decibels) == sorted(decibels) and decibels[-1] > 28
    assert round_trip(model, astronaut, bpp=0.4)[0] * 8 / 256**2 == pytest.approx(0.4, rel=0.05)


@pytest.mark.parametrize(
    ("image", "least"),
    [
        *((synthetic(*size), 24) for size in [(1, 1), (17, 3), (1100, 9)]),
        (synthetic(2, 131)[..., :1].repeat(3, 2), 24),  # Grey, since the finest level holds no colour.
        (np.zeros((90, 90, 3), np.uint8), 35),
        (np.random.default_rng(0).integers(0, 256, (40, 40, 1), np.uint8).repeat(3, 2), 20),
        (screenshot(), 24),
    ],
    ids=lambda value: str(np.shape(value)),
)
def test_any_size_and_content(model, image, least):
    assert round_trip(model, image, quality=6)[1] > least


@pytest.mark.parametrize(("size", "quality", "tile", "view"), [((150, 77), 6, 512, 640), ((135, 101), 1, 12, 60)])
def test_a_decoder_written_from_the_specification_agrees(toy_base, model, monkeypatch, size, quality, tile, view):
    monkeypatch.setattr(pyramid_walk, "TILE", tile)
    data = vcm.encode(synthetic(*size), "machines", quality=quality, view=view, model=model)
    code, payload = reference_decoder.parse(data)[2][8]
    assert payload[0] == (16 if quality == 6 else 1)
    levels = latent_of(model, data).levels
    for ours, theirs in zip(levels, base_levels(toy_base.output, code, payload, *size, tile), strict=True):
        assert all((mine[0].transpose(1, 2, 0) == other).all() for mine, other in zip(ours, theirs, strict=True))


@pytest.mark.parametrize(("threads", "environment"), latent_digests.OTHER_PROCESSORS)
def test_other_instruction_sets_and_thread_counts(toy_base, model, astronaut, threads, environment):
    folder = toy_base.output.parent
    (folder / "image.vcm").write_bytes(vcm.encode(astronaut[:201], "machines", quality=5, model=model))
    assert latent_digests.printed_digests(threads, environment, folder) == latent_digests.digests(folder) != {}


def test_training_sees_what_the_encoder_does(model, astronaut):
    base, image = model.current("base").module, astronaut[:150, :170]
    payload, latent = base.exact.encode(image, 5.0)
    coded = ScalableCodec.around(base).code_base(to_batch(image).contiguous(), torch.tensor([5.0]))
    assert coded.rate.bpp.item() * 150 * 170 / 8 == pytest.approx(len(payload), rel=0.05)
    assert (in_colour(coded.levels).low * step_size(5) - finest_bands(latent).low).square().mean().sqrt() < step_size(
        5
    ) / 2


def test_the_gate_is_the_same_under_numpy(model, astronaut):
    image, base = astronaut[:75, :131], model.current("base").module
    under_numpy = base.exact.gates(ours := pyramid_of(image, 2.5, 0), 2.5)
    _, under_torch = base.analyse(to_batch(image), torch.tensor([2.5]))
    for details, one, other in zip(ours.details, under_numpy, under_torch, strict=True):
        assert one.shape == details.shape and np.allclose(one, other, atol=1e-4) and one.std() > 0


def test_the_gate_is_the_same_in_strips(model, monkeypatch):
    coder, pyramid = model.current("base").module.exact, pyramid_of(synthetic(40, 1111), 3, 0)
    whole = coder.gates(pyramid, 3)
    monkeypatch.setattr(base_coder, "_STRIP_PIXELS", 1)
    assert all(np.allclose(*pair, atol=1e-6) for pair in zip(whole, coder.gates(pyramid, 3), strict=True))


def test_the_encoder_runs_no_network_and_needs_no_torch(toy_base, astronaut):
    model = vcm.Model(toy_base.output)
    model.network = lambda spec: pytest.fail(f"ran {spec}")
    assert 100 < count_multiply_adds(lambda: vcm.encode(astronaut, "machines", model=model)) / 256**2 < 3000
    script = "import sys; sys.modules['torch'] = None; import vcm.codec.layers.base.coder"
    subprocess.run([sys.executable, "-c", script], check=True)


@given(st.integers(1, 65535), st.integers(1, 5000))
def test_the_view_is_never_undercut_and_never_doubled(side, view):
    count = halvings_for(Size(side, 1), view)
    assert side >> count >= min(side, view) and side >> count < 2 * view


def test_a_large_photo_is_coded_at_its_view_and_decoded_at_its_size(model, astronaut):
    large = np.array(Image.fromarray(astronaut).resize((1021, 1019), Image.Resampling.BICUBIC))
    (small, _), (length, decibels) = (
        round_trip(model, astronaut, quality=6),
        round_trip(model, large, quality=6, view=250),
    )
    assert length < 1.1 * small and decibels > 29
    with pytest.raises(vcm.UsageError, match="view must be"):
        vcm.encode(large, "machines", view=0, model=model)


def test_the_machine_decoder_paints_no_grid_and_its_tiles_leave_no_seams(monkeypatch):
    torch.manual_seed(0)
    decoder = machine_decoder.MachineDecoder(machine_decoder.DecoderSizes(**toys.BASE["sizes"]["decoder"]))
    torch.nn.init.normal_(decoder.leave.weight)
    flat = decoder(wavelet.Bands(torch.full((1, 3, 160, 160), 90.0), torch.zeros(1, 9, 160, 160)), torch.eye(6)[:1])
    middle = slice(decoder.halo, -decoder.halo)
    assert flat.details[..., middle, middle].abs().max() < 1e-3 > flat.low[..., middle, middle].std((2, 3)).max()
    bands = wavelet.Bands(*(30 * torch.randn(1, channels, 150, 171) for channels in (3, 9)))
    whole = decoder(bands, torch.eye(6)[:1])
    monkeypatch.setattr(machine_decoder, "TILE", 40)
    assert not torch.allclose(whole.details, bands.details, atol=0.1)
    assert torch.allclose(decoder(bands, torch.eye(6)[:1]).details, whole.details, atol=1e-3)


@settings(max_examples=30)
@given(st.integers(0, 30), st.binary(max_size=200))
def test_garbage_behind_a_valid_checksum_is_refused_or_decoded(model, kept, garbage):
    stream = Stream.from_bytes(vcm.encode(synthetic(48, 20), "machines", quality=5, model=model))
    layer = replace(stream.layers[0], payload=stream.layers[0].payload[:kept] + garbage)
    try:
        assert vcm.decode(replace(stream, layers=(layer,)).to_bytes(), model=model).pixels.shape == (20, 48, 3)
    except vcm.StreamError as error:
        assert "damaged" in str(error)


def test_all_holds_the_base_and_extracting_it_codes_nothing_again(model, astronaut):
    whole = vcm.encode(astronaut, "all", model=model)
    assert vcm.extract(whole, "machines") == vcm.encode(astronaut, "machines", model=model)
    assert [layer.kind for layer in Stream.from_bytes(vcm.extract(whole, "detection")).layers] == [
        kind_named("objects")
    ]
    base = vcm.extract(whole, "machines")
    assert vcm.extract(base, "detection,classification") == base and vcm.decode(base, model=model).is_preview
    assert {"machines", "segmentation"} <= set(vcm.info(base)["uses"]) and "picture" not in vcm.info(base)["uses"]
    with pytest.raises(vcm.StreamError, match="has no layer for machines"):
        vcm.extract(vcm.extract(whole, "detection"), "machines")


def test_any_network_reads_the_picture_of_a_base(model, astronaut):
    whole, other = vcm.encode(astronaut, "all", quality=6, model=model), "yolox-nano:split=backbone"
    base = vcm.extract(whole, "machines")
    expected = make_network(other).predict(vcm.decode(base, model=model).pixels, size_of(astronaut))
    assert expected[0].label == "person"
    assert (
        vcm.infer(base, "detection", model=model)
        == expected
        == vcm.infer(whole, "detection", network=other, model=model)
    )
    assert vcm.infer(whole, "detection", model=model) != expected
    with pytest.raises(vcm.UsageError, match="no stock network"):
        vcm.infer(base, "pose", model=model)


def test_networks_share_the_streams_of_an_evaluation(toy_base, astronaut):
    codecs = [make_codec(f"vcm:model={toy_base.output}{more}") for more in (",layer=base", "", ",layer=base,view=100")]
    for codec, spec in zip(codecs, ("yolox-nano", "yolox-nano:split=backbone", "yolox-nano"), strict=True):
        codec.prepare("detection", make_network(spec))
    assert codecs[0].identity() == codecs[1].identity() != codecs[2].identity()
    assert codecs[2].decode(codecs[2].encode(astronaut, {"quality": 3})).shape == astronaut.shape


def test_an_evaluation_carries_the_curve_on_into_the_refinement(astronaut):
    plain, codec = (make_codec(f"vcm:layer=base,quality=6{more}") for more in ("", ",refinement=5+6"))
    for one in (plain, codec):
        one.prepare("detection", make_network("yolox-nano"))
    streams = [codec.encode(astronaut, point) for point in codec.points()]
    assert streams[0] == plain.encode(astronaut, *plain.points())
    assert streams[1:] == [vcm.encode(astronaut, picture_quality=quality) for quality in (5, 6)]
    assert np.array_equal(codec.decode(streams[0]), plain.decode(streams[0]))
    assert np.array_equal(codec.decode(streams[2]), vcm.decode(streams[2]).pixels)
    with pytest.raises(vcm.UsageError, match="needs layer=base"):
        make_codec("vcm:refinement=5")


def test_the_command_line(toy_base, cli, astronaut, tmp_path):
    write_image(image := tmp_path / "a.png", astronaut)
    stream, model = tmp_path / "a.vcm", ("--model", toy_base.output)
    assert cli("encode", image, "--for", "machines", "--view", 100, "-o", stream, *model).status == 0
    assert "base " in cli("info", stream).out
    decoded = cli("decode", stream, "-o", tmp_path / "b.png", *model)
    assert (decoded.status, decoded.err, Image.open(tmp_path / "b.png").size) == (0, "", (256, 256))
    cli("decode", stream, "-o", tmp_path / "c.png").refused(1, stream, "made for decoder")
    cli("encode", image, "--for", "detection", "--view", 100, "-o", stream, *model).refused(2, "apply to the base")


def test_prices_rise_where_the_rate_is_too_high():
    prices = RateLambdas(torch.ones(6))
    prices.steer(torch.tensor([1.0, 6.0]), torch.tensor([2.0, 0.5]), 0.1)
    low, middle, high = prices(torch.tensor([1.0, 3.0, 6.0]))
    assert low > middle == 1 > high
