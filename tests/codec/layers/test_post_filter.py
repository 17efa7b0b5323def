"""The post-filter of the VVC picture, trained at toy size."""

import numpy as np
import pytest

import vcm
from support import GOLDEN, ROOT, sliding, synthetic
from vcm.codec.bitstream.container import Stream
from vcm.codec.layers.vvc.headers import first_qp
from vcm.codec.layers.vvc.pictures import VvencEncoder
from vcm.codec.layers.vvc.yuv import decode_picture
from vcm.core.registry import make_codec
from vcm.data.configs import load_settings
from vcm.data.images import read_image
from vcm.metrics.picture import psnr
from vcm.training.recipes.post_filter import PostFilterRecipe, PostFilterSettings

CONFIG = ROOT / "configs" / "train" / "post-filter.yaml"


@pytest.fixture(scope="module")
def toy(photos, tmp_path_factory):
    output, sizes = tmp_path_factory.mktemp("filter") / "filter.safetensors", {"widths": [16] * 3, "blocks": [0, 1, 0]}
    settings = {"crop": 32, "pool": 6, "preset": "faster", "steps": 160, "learning_rate": 0.003, "bfloat16": False}
    return {"data": photos, "output": output, "sizes": sizes, "start_from_picture": None, **settings}


@pytest.fixture(scope="module")
def trained(toy):
    return vcm.train(CONFIG, progress=False, **toy)


def test_training_lowers_the_error_on_its_pool_and_codes_it_once(toy, trained, monkeypatch):
    """Six crops are too few to carry over to others."""
    recipe = PostFilterRecipe(load_settings(PostFilterSettings, CONFIG, toy))
    monkeypatch.setattr(VvencEncoder, "encode", lambda *_: pytest.fail("coded again"))
    batch = recipe.draw(24, np.random.default_rng(1))
    unfiltered = recipe.loss(batch, 0)
    recipe.module.continue_from(trained.output)
    assert recipe.loss(batch, 0) < 0.98 * unfiltered


def test_a_run_can_start_from_the_restoration_of_a_picture_of_its_sizes(toy, toy_picture):
    picture = vcm.Model(toy_picture.output).current("picture-trellis").module
    settings = toy | {"start_from_picture": toy_picture.output, "sizes": picture.design.restoration.model_dump()}
    recipe = PostFilterRecipe(load_settings(PostFilterSettings, CONFIG, settings))
    recipe.initialise()
    assert recipe.module.network.leave.weight.equal(picture.restoration.leave.weight)
    settings["sizes"]["blocks"] = [3, 3, 3]
    with pytest.raises(vcm.VcmError, match=f"{toy_picture.output.name}: the sizes"):
        PostFilterRecipe(load_settings(PostFilterSettings, CONFIG, settings)).initialise()


def test_the_payload_stays_standard_and_the_stream_names_its_filter(trained, astronaut):
    model, image = vcm.Model(trained.output), astronaut[:63, :81]
    stream = vcm.encode(image, "picture", quality=3, picture_codec="vvc", model=model)
    (layer,) = Stream.from_bytes(stream).layers
    assert (layer.payload, layer.decoder_id) == (
        VvencEncoder().encode(image, 37),
        model.current("post-filter").module.decoder_id,
    )
    with pytest.warns(vcm.VcmWarning, match="lacks the post-filter"):
        plain = vcm.decode(stream).pixels
    assert 0 < np.abs(vcm.decode(stream, model=model).pixels.astype(int) - plain).mean() < 3


def test_the_filter_can_be_skipped(cli, astronaut, tmp_path):
    image, path = astronaut[:64, :80], tmp_path / "a.vcm"
    path.write_bytes(vcm.encode(image, "picture", picture_codec="vvc"))
    assert cli("decode", path, "--unfiltered", "-o", tmp_path / "a.png").status == 0
    plain = decode_picture(Stream.from_bytes(path.read_bytes()).layers[0].payload, "vvc")
    assert (read_image(tmp_path / "a.png") == plain).all() and (vcm.decode(path).pixels != plain).any()


def test_a_clip_is_filtered_unless_that_is_skipped():
    stream = b"".join(vcm.encode_clip(sliding(2), "picture", quality=3, fps=30, picture_codec="vvc"))
    pairs = list(zip(vcm.decode_clip(stream), vcm.decode_clip(stream, unfiltered=True), strict=True))
    assert len(pairs) == 2
    for filtered, plain in pairs:
        assert (filtered.pixels == vcm.Model().current("post-filter").module.filtered(plain.pixels, 37)).all()
        assert (filtered.pixels != plain.pixels).any()


def test_the_shipped_filter_brings_a_photo_closer(astronaut):
    stream = vcm.encode(astronaut, "picture", picture_codec="vvc")
    filtered, plain = (psnr(astronaut, vcm.decode(stream, unfiltered=skip).pixels) for skip in (False, True))
    assert filtered > plain + 0.1


def test_streams_of_the_release_are_not_filtered(trained):
    stream = GOLDEN / "image-vvc.vcm"
    assert (vcm.decode(stream, model=vcm.Model(trained.output)).pixels == vcm.decode(stream).pixels).all()


def test_the_anchor_shares_its_streams_and_filters_at_their_qp(trained, astronaut):
    plain, filtered = (
        make_codec("vvc:preset=faster"),
        make_codec(f"vvc:preset=faster,filter=picture,model={trained.output}"),
    )
    assert plain.identity() == filtered.identity() and plain.decoder_identity() != filtered.decoder_identity()
    data = plain.encode(astronaut[:64, :64], {"qp": 42, "scale": 100})
    assert (
        filtered.decode(data)
        == vcm.Model(trained.output).current("post-filter").module.filtered(plain.decode(data), 42)
    ).all()
    assert plain.clip_identity() == filtered.clip_identity()


@pytest.mark.parametrize("qp", [0, 22, 26, 63])
def test_the_qp_is_read_from_the_bitstream(qp):
    encoder = VvencEncoder("faster")
    assert first_qp(encoder.encode(synthetic(46, 30), qp), encoder.ffmpeg) == qp
