"""Another machine decoder for a toy base."""

import pytest

import toys
import vcm
from vcm.core.registry import make_codec, make_network
from vcm.metrics.picture import psnr

SIZES = {"widths": [8, 8, 8, 8], "down": [0, 0, 0], "up": [0, 0, 0]}


@pytest.fixture(scope="module")
def paths(toy_base, photos, tmp_path_factory):
    toy = toys.SMALL | {"model": toy_base.output, "sizes": SIZES, "crop": 64, "long_side": [128, 256]}
    start = toys.train("fast-decoder-start", photos, tmp_path_factory, toy, steps=30, learning_rate=0.01).output
    taught = {"start_from": start, "jury": toys.JURY, "emphasis": None, "clips": None, "steps": 2}
    return [toy_base.output, toys.train("fast-decoder", photos, tmp_path_factory, toy, **taught).output]


def test_it_learns_the_picture_of_the_base_s_own_and_changes_no_stream(paths, astronaut):
    model = vcm.Model(paths)
    stream = vcm.encode(astronaut, "machines", quality=3, model=model)
    assert stream == vcm.encode(astronaut, "machines", quality=3, model=vcm.Model(paths[0]))
    usual, best, fast = (vcm.decode(stream, model=model, decoder=name).pixels for name in (None, "best", "fast"))
    assert (usual == fast).all() and (fast != best).any() and psnr(best, fast) > psnr(best, astronaut)


def test_a_clip_takes_the_fast_one_if_its_base_has_one(paths, astronaut):
    with_it, without = vcm.Model(paths), vcm.Model(paths[0])
    clip = b"".join(vcm.encode_clip([astronaut[:64]], "machines", intra_period=1, model=without))

    def shown(model, **options):
        return next(vcm.decode_clip(clip, model=model, **options)).pixels.tobytes()

    assert shown(with_it) == shown(with_it, decoder="fast") != shown(with_it, decoder="best") == shown(without)
    with pytest.raises(vcm.VcmError, match="no fast-decoder weights"):
        shown(without, decoder="fast")


def test_an_evaluation_shares_the_streams_of_both(paths, astronaut):
    spec = f"vcm:layer=base,model={paths[0]}+{paths[1]}"
    best, fast = codecs = make_codec(f"{spec},decoder=best"), make_codec(f"{spec},decoder=fast")
    for codec in codecs:
        codec.prepare("detection", make_network("yolox-nano"))
    assert best.identity() == fast.identity() and best.decoder_identity() != fast.decoder_identity()
    data = best.encode(astronaut, {"quality": 3})
    assert (fast.decode(data) == vcm.decode(data, model=vcm.Model(paths), decoder="fast").pixels).all()


def test_a_head_holds_its_trunk(paths, photos, tmp_path_factory, astronaut):
    toy = toys.SMALL | {"model": paths, "width": 8, "blocks": 1, "crop": 64, "long_side": [100, 200], "steps": 2}
    head = toys.train("base-objects-head-start", photos, tmp_path_factory, toy).output
    model = vcm.Model([paths[0], head])
    trunk, fast = model.current("base-head").module.trunk, vcm.Model(paths).current("fast-decoder").module.network
    assert trunk.enter.weight.equal(fast.enter.weight)
    stream = vcm.encode(astronaut, "machines", model=model)
    assert vcm.infer(stream, "detection", model=model) != vcm.infer(stream, "detection", model=model, skip_head=True)
