"""The `encode` command."""

from argparse import Namespace
from pathlib import Path

import vcm
from vcm.cli.inputs import refuse_other_than_stream, targets_of
from vcm.cli.jobs import Job, for_each, options_of
from vcm.cli.messages import given
from vcm.codec.bitstream.headers import stored_quality
from vcm.codec.layers.table import all_uses, parse_uses
from vcm.core.errors import UsageError
from vcm.data.images import IMAGE_SUFFIXES
from vcm.data.video.detect import content_of, is_live
from vcm.system.files import is_device, write_atomically
from vcm.system.recording import write_packets
from vcm.system.signals import Ending

_FLAGS = ("uses", "quality", "picture_quality", "picture_codec", "sample_range", "view", "network")
_IMAGE_FLAGS = ("bpp", "effort")
_LAYOUT_FLAGS = ("track", "fps", "size", "bit_depth", "matrix", "colour_range")
_CLIP_FLAGS = ("intra_period", "frame_step", "frames", "taken", *_LAYOUT_FLAGS)
_ADDRESS_FLAGS = ("certificate", "reconnect")


def _is_clip(source: Path | str, arguments: Namespace) -> bool:
    """An animation may be meant as an image, so it is a clip only for tracking or with a clip's flag."""
    if isinstance(source, str) or source.is_dir() or arguments.size or arguments.segment or is_live(source):
        return True
    if (content := content_of(source)) != "animation":
        return content == "video"
    uses = parse_uses(arguments.uses or "all")
    needs_image = uses - {"all", *all_uses(in_clips=True)} or any(given(arguments, _IMAGE_FLAGS).values())
    return not needs_image and ("tracking" in uses or bool(given(arguments, _CLIP_FLAGS)))


def _targets(arguments: Namespace) -> dict[Path | str, Path]:
    source, output = arguments.input, arguments.output
    if arguments.segment:
        if is_device(output) or (output.suffix.lower() == ".vcm" and not output.is_dir()):
            raise UsageError(f"{output}: --segment writes many files, so give a folder")
        return {source: output}
    if isinstance(source, str):
        if output.is_dir():
            raise UsageError(f"{output}: is a folder; give a file to hold the clip from an address")
        return {source: output}
    found = [source]
    if source.is_dir():
        from vcm.cli.media import media_in

        found = media_in(source, output, bool(given(arguments, _CLIP_FLAGS)))
    return dict(targets_of(found, source, output, ".vcm").items())


def encode(arguments: Namespace) -> bool:
    if arguments.uses is not None:
        parse_uses(arguments.uses)
    for quality in given(arguments, ("quality", "picture_quality")).values():
        stored_quality(quality)
    if arguments.classes and not arguments.regions:
        raise UsageError("--classes chooses among regions, so it needs --regions")
    targets, options = _targets(arguments), options_of(arguments, _FLAGS)
    if arguments.regions:
        options["regions"] = vcm.Regions(arguments.regions, arguments.classes or (), arguments.device)

    def work(job: Job[Path | str]) -> None:
        source, target = job.source, targets[job.source]
        refuse_other_than_stream(target, arguments.output)
        if not _is_clip(source, arguments):
            return write_atomically(target, vcm.encode(source, **options, **given(arguments, _IMAGE_FLAGS)))
        for flag in filter(vars(arguments).get, _IMAGE_FLAGS):
            raise UsageError(f"--{flag} is for images; set a clip's rate with --quality and --frame-step")
        ending, layout = Ending(job.cancelled), given(arguments, _CLIP_FLAGS + _ADDRESS_FLAGS)
        packets = vcm.encode_clip(source, on_loss=job.lose, stop=ending.is_asked, **options, **layout)
        if arguments.segment:
            with ending:
                vcm.record(job.counted(packets, "packet"), target, arguments.segment)
                return None if is_live(source) else ending.pass_on()
        return write_packets(target, job.counted(packets, "packet"), is_live(source), ending)

    # Effort draws on torch's one random generator, and a user's detector may not be safe in threads.
    are_images = all(Path(one).suffix.lower() in IMAGE_SUFFIXES for one in targets) and not given(
        arguments, _CLIP_FLAGS
    )
    return for_each(arguments, targets, work, not arguments.effort and not arguments.regions, are_images)
