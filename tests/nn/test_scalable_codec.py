"""The codec as a module, against real streams."""

import copy

import pytest
import torch
from torch.nn import functional as F

import vcm
from support import photo
from vcm.core.tensors import to_batch
from vcm.nn import LATENT_CHANNELS, ScalableCodec, read_latent


@pytest.fixture(scope="module")
def batch():
    names = ("astronaut.png", "coffee.png", "chelsea.png")
    return torch.cat([to_batch(photo(name, 400)[:197, 60:291]) for name in names]) / 255


def bits(streams):
    return torch.tensor([8.0 * len(stream) for stream in streams])


def psnr(picture, batch):
    return -10 * (picture.clamp(0, 1) - batch).square().mean().log10().item()


@pytest.mark.parametrize("quality", [1, 3.5, [6, 2, 4.5]])
def test_it_gives_what_real_streams_do(batch, quality):
    codec = ScalableCodec()
    with torch.no_grad():
        out = codec(batch, quality)
    streams = codec.compress(batch, quality)
    bases = [vcm.extract(stream, "machines") for stream in streams]
    for rate, picture, real in (("bits", "x_hat", streams), ("base_bits", "base_hat", bases)):
        assert out[rate].sum().item() == pytest.approx(bits(real).sum().item(), rel=0.03)
        assert out[rate].tolist() == pytest.approx(bits(real).tolist(), rel=0.05, abs=64)
        assert psnr(out[picture], batch) == pytest.approx(psnr(codec.decompress(real)["x_hat"], batch), abs=0.2)
    latents = torch.stack([read_latent(stream) for stream in streams])
    assert latents.shape == out["latent"].shape == (3, LATENT_CHANNELS, 25, 29)
    assert (latents - out["latent"]).norm() < 0.2 * latents.norm()


def test_the_fast_decoder_is_the_one_that_runs_and_is_saved(batch):
    codec, x = ScalableCodec(3, refinement=False, decoder="fast"), batch[:1, :, :64, :64]
    (stream,) = codec.compress(x)
    shipped = to_batch(vcm.decode(stream, decoder="fast").pixels) / 255
    assert codec.decompress([stream])["x_hat"].equal(shipped)
    codec(x)["base_hat"].sum().backward()
    assert all(weight.grad is None for weight in codec.base.decoder.parameters())
    torch.optim.Adam(codec.base_decoder.parameters(), 1e-3).step()
    assert codec.decompress([stream])["x_hat"].mean() < shipped.mean()


def test_its_streams_are_those_of_encode(batch):
    assert ScalableCodec(2).compress(batch) == vcm.encode(batch, quality=2)
    assert ScalableCodec(2, refinement=False).compress(batch) == vcm.encode(batch, "machines", quality=2)


def test_gradients_reach_the_input_and_every_part_and_the_shipped_weights_stay(batch):
    codec, x, before = ScalableCodec(6), batch[:1, :, :64, :64].clone().requires_grad_(), vcm.encode(batch[0])
    out = codec(x)
    (brightness,) = torch.autograd.grad(out["x_hat"].mean(), x, retain_graph=True)
    assert brightness.sum().item() == pytest.approx(1, abs=0.15)
    (out["bits"].sum() / 64**2 + 1000 * (F.mse_loss(out["x_hat"], x) + F.mse_loss(out["base_hat"], x))).backward()
    decoder = codec.base_decoder or codec.base.decoder
    for part in (codec.base.encoder, codec.base.coder, decoder, codec.refinement, *codec.picture.children()):
        gradient = torch.cat([weight.grad.flatten() for weight in part.parameters()])
        assert gradient.isfinite().all() and gradient.any(), type(part)
    torch.optim.SGD(codec.parameters(), 1).step()
    assert vcm.encode(batch[0]) == before


@pytest.mark.parametrize(("rate", "refinement"), [("base_bits", False), ("bits", True)])
def test_a_step_of_the_input_down_the_rate_saves_real_bytes(batch, rate, refinement):
    codec, x = ScalableCodec(5, refinement=refinement).requires_grad_(False), batch[:1, :, :128, :128].clone()
    (gradient,) = torch.autograd.grad(codec(x.requires_grad_())[rate].sum(), x)
    step = gradient / gradient.std() * 2 / 255
    down, level, up = (len(codec.compress(x - sign * step)[0]) for sign in (1, 0, -1))
    assert down < level < up


def test_a_trained_encoder_saves_bytes_and_needs_no_new_decoder(batch):
    codec, x = ScalableCodec(4, refinement=False), batch[:, :, :96, :96]
    before, optimiser = bits(codec.compress(x)).sum(), torch.optim.Adam(codec.base.encoder.parameters(), 1e-3)
    for _ in range(4):
        optimiser.zero_grad()
        codec(x)["bits"].sum().backward()
        optimiser.step()
    assert bits(streams := codec.compress(x)).sum() < 0.9 * before
    assert vcm.decode(streams[0]).pixels.shape == (96, 96, 3)


def test_trained_weights_are_saved_and_read_their_streams(batch, tmp_path):
    codec, x = ScalableCodec(4), batch[:1, :, :64, :64]
    before = codec.compress(x)
    codec = copy.deepcopy(codec)
    codec(x)["bits"].sum().backward()
    torch.optim.Adam(codec.parameters(), 1e-4).step()
    codec.save(tmp_path / "mine")
    (stream,), model = codec.compress(x), vcm.Model(tmp_path / "mine")
    assert [stream] != before and [stream] == ScalableCodec(4, model=model).compress(x)
    assert psnr(to_batch(vcm.decode(stream, model=model).pixels) / 255, x) > 30
    with pytest.raises(vcm.StreamError, match="give the model"):
        vcm.decode(stream)


@pytest.mark.parametrize("shape", [(1, 1), (7, 130)])
def test_any_size_under_autocast(shape):
    with torch.autocast("cpu", torch.bfloat16):
        out = ScalableCodec()(torch.full((2, 3, *shape), 0.5))
    assert out["x_hat"].shape == out["base_hat"].shape == (2, 3, *shape) and (out["x_hat"] - 0.5).abs().max() < 0.05


@pytest.mark.parametrize(
    ("x", "quality", "cause"),
    [
        (torch.zeros(3, 8, 8), None, "N x 3 x H x W"),
        (torch.zeros(1, 3, 8, 8, dtype=torch.uint8), None, "floating-point"),
        (torch.full((1, 3, 8, 8), 200.0), None, "runs from 200"),
        (torch.full((1, 3, 8, 8), torch.nan), None, "nan"),
        (torch.zeros(3, 3, 8, 8), [1, 2], "each of the 3 samples"),
        (torch.zeros(1, 3, 8, 8), 7, "from 1 to 6"),
    ],
)
def test_bad_batches(x, quality, cause):
    codec = ScalableCodec(refinement=False)
    for call in (codec, codec.compress):
        with pytest.raises(vcm.UsageError, match=cause):
            call(x, quality)
