"""Golden streams decode to the same latents everywhere, and as the specification says."""

import json

import pytest
import torch

import latent_digests
import reference_decoder
import vcm
from latent_digests import latent_of
from reference_trellis import base_levels, refined_levels, trellis_latents
from support import GOLDEN, sliding, synthetic
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.entropy import threads
from vcm.codec.entropy.fixed_point import exact_copy
from vcm.codec.wavelet.pyramid_scan import TILE
from vcm.metrics.picture import psnr
from vcm.weights import FOLDER

LATER_GOLDEN = GOLDEN.with_name("golden-2")
EXPECTED = {
    name: digest
    for path in GOLDEN.parent.glob("golden*/latents.json")
    for name, digest in json.loads(path.read_text()).items()
}


@pytest.mark.parametrize(("count", "environment"), latent_digests.OTHER_PROCESSORS)
def test_other_instruction_sets_and_thread_counts(count, environment):
    assert latent_digests.printed_digests(count, environment) == EXPECTED


@pytest.mark.parametrize("onednn", [True, False])
def test_with_and_without_onednn(onednn, monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", onednn)
    assert latent_digests.digests() == EXPECTED
    assert len(EXPECTED) >= 3


def test_sharing_the_work_between_threads_changes_no_byte(monkeypatch):
    image = synthetic(200, 130)
    stream = vcm.encode(image)
    monkeypatch.setattr(threads, "_LEAST_MULTIPLY_ADDS", 1)
    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    assert latent_digests.digests() == EXPECTED
    assert vcm.encode(image) == stream


def test_batch_size_does_not_change_a_prediction():
    prior = exact_copy(vcm.Model().current("objects").module.prior)
    symbols = torch.randint(-3, 4, (4, 17, prior.channels, 5, 6), generator=torch.Generator().manual_seed(0))
    conditions = quality_weights(1 + torch.arange(17) * 9 / 32) * 64

    def predictions(rows):
        seen = []

        def code(number, mean, log2_scale):
            seen.extend([mean, log2_scale])
            return mean + 64 * symbols[number, rows]

        prior.run(code, (prior.channels, 10, 12), conditions[rows], None)
        return torch.cat(seen, 1)

    assert torch.equal(predictions(slice(0, 17)), torch.cat([predictions(slice(row, row + 1)) for row in range(17)]))


def test_a_decoder_written_from_the_specification_agrees():
    data = (GOLDEN / "image-all.vcm").read_bytes()
    width, height, layers = reference_decoder.parse(data)
    rows, columns = reference_decoder.objects_grid(width, height)
    reference = {
        "scene": reference_decoder.machine_latent(FOLDER / "scene.safetensors", *layers[1], 7, 7),
        "objects": reference_decoder.machine_latent(FOLDER / "objects.safetensors", *layers[2], rows, columns),
    }
    reference["low"], reference["details"] = reference_decoder.picture_latents(
        FOLDER / "picture.safetensors", *layers[3], width, height
    )
    for name, latent in latent_digests.latents(vcm.Model(), data).items():
        assert (latent[0].permute(1, 2, 0).numpy() == reference[name]).all(), name


def test_a_trellis_decoder_written_from_the_specification_agrees():
    data = (LATER_GOLDEN / "image-trellis.vcm").read_bytes()
    width, height, layers = reference_decoder.parse(data)
    reference = trellis_latents(FOLDER / "trellis-picture.safetensors", *layers[7], width, height)
    for ours, theirs in zip(latent_digests.latents(vcm.Model(), data).values(), reference, strict=True):
        assert (ours[0].permute(1, 2, 0).numpy() == theirs).all()


def test_a_base_decoder_written_from_the_specification_agrees():
    data = (LATER_GOLDEN / "image-base.vcm").read_bytes()
    width, height, layers = reference_decoder.parse(data)
    reference = base_levels(FOLDER / "base.safetensors", *layers[8], width, height, TILE)
    for ours, theirs in zip(latent_of(vcm.Model(), data).levels, reference, strict=True):
        assert all((mine[0].transpose(1, 2, 0) == other).all() for mine, other in zip(ours, theirs, strict=True))


def test_a_refinement_decoder_written_from_the_specification_agrees():
    data = (LATER_GOLDEN / "image-refined.vcm").read_bytes()
    width, height, layers = reference_decoder.parse(data)
    paths = [FOLDER / f"{name}.safetensors" for name in ("base", "trellis-picture", "refinement")]
    found = latent_digests.latents(vcm.Model(), data)
    for name, theirs in zip(("low", "details"), refined_levels(paths, layers, width, height, TILE)[0], strict=True):
        assert (found[name][0].permute(1, 2, 0).numpy() == theirs).all()


@pytest.mark.parametrize(
    ("path", "prior"), [(GOLDEN / "clip.vcm", "temporal"), (LATER_GOLDEN / "clip-motion.vcm", "temporal-motion")]
)
def test_a_clip_decoder_written_from_the_specification_agrees(path, prior):
    data = path.read_bytes()
    reference = reference_decoder.clip_latents(FOLDER / "objects.safetensors", FOLDER / f"{prior}.safetensors", data)
    ours = latent_digests.clip_latents(vcm.Model(), data)
    assert list(reference) == [1, 3, 5, 7, 9, 10]
    for frame, latent in reference.items():
        assert (ours[str(frame)][0].permute(1, 2, 0).numpy() == latent).all(), frame


@pytest.mark.parametrize(
    "path",
    [
        GOLDEN / "clip.vcm",
        LATER_GOLDEN / "clip-base.vcm",
        LATER_GOLDEN / "clip-refined.vcm",
        GOLDEN.with_name("golden-3") / "clip-h264.vcm",
    ],
    ids=lambda path: path.stem,
)
def test_a_golden_clip_decodes_to_its_pictures(path):
    pairs = zip(sliding(10), vcm.decode_clip(path, on_loss=pytest.fail), strict=True)
    assert min(psnr(original, frame.pixels) for original, frame in pairs) > 24


@pytest.mark.parametrize(
    ("path", "decibels"),
    [
        (GOLDEN / "image-all.vcm", 33.23),
        (GOLDEN / "image-finest.vcm", 39.75),
        (GOLDEN / "image-vvc.vcm", 27.85),
        (LATER_GOLDEN / "image-trellis.vcm", 35.80),
        (LATER_GOLDEN / "image-vvc-filtered.vcm", 23.80),
        (LATER_GOLDEN / "image-base.vcm", 26.46),
        (LATER_GOLDEN / "image-refined.vcm", 34.36),
    ],
    ids=lambda value: getattr(value, "stem", ""),
)
def test_golden_streams_decode_to_their_picture(path, decibels):
    picture = vcm.decode(path).pixels
    assert psnr(synthetic(picture.shape[1], picture.shape[0]), picture) == pytest.approx(decibels, abs=0.05)


def test_a_golden_encoder_and_golden_results_open(tmp_path):
    stream = vcm.encode(synthetic(96, 64), "detection", model=vcm.Model(encoder=GOLDEN / "encoder.safetensors"))
    assert vcm.decode(stream).is_preview
    vcm.write_report(GOLDEN / "results", tmp_path, resamples=20)
    (section,) = json.loads((tmp_path / "summary.json").read_text())
    assert section["comparisons"][0]["interval"] is not None
