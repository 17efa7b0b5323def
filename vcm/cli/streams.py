"""The commands on images, clips and streams: encode, decode, infer, extract, info, search and export."""

import json
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import vcm
from vcm.api.streams import is_image_stream
from vcm.cli import clip_commands
from vcm.cli.inputs import media_at, streams_at, targets_of
from vcm.cli.messages import complain_about, given
from vcm.cli.rows import JsonRows, MotRows
from vcm.codec.bitstream.headers import stored_quality
from vcm.codec.layers.table import parse_uses
from vcm.core.errors import UsageError, VcmError, naming
from vcm.core.registry import DEFAULT_NETWORKS
from vcm.data.images import write_image
from vcm.system.addresses import shown
from vcm.system.commands import complain
from vcm.system.files import atomic_output, refuse_overwriting, write_atomically
from vcm.system.progress import progress_bar

Source = TypeVar("Source", bound=Path | str)


def _for_each(arguments: Namespace, sources: Sequence[Source], work: Callable[[Source], bool | None]) -> int:
    """Name each file that fails and go on with the rest. Gives the number of failures, partial ones too."""
    failures, show = 0, len(sources) > 1 and not arguments.quiet
    with progress_bar(arguments.handler[1], len(sources), show, unit="file") as bar, warnings.catch_warnings():

        def tell(message: object, *_: Any, **__: Any) -> None:
            with bar.external_write_mode():
                complain_about(shown(source), message)

        warnings.showwarning = tell
        for source in sources:
            try:
                with naming(shown(source)):
                    failures += bool(work(source))
            except UsageError:
                raise
            except VcmError as error:
                failures += 1
                tell(error)
            bar.update()
    return failures


def _model(arguments: Namespace) -> "vcm.Model | None":
    """None stands for the shipped model, which lets a bad stream be refused before torch is imported."""
    encoder = getattr(arguments, "encoder", None)
    custom = arguments.model or encoder or arguments.device != "cpu"
    return vcm.Model(arguments.model, encoder, arguments.device) if custom else None


def encode(arguments: Namespace) -> bool:
    uses = parse_uses(arguments.uses)
    for quality in (arguments.quality, arguments.picture_quality):
        if quality is not None:
            stored_quality(quality)
    source, output = arguments.input, arguments.output
    targets = dict[Path | str, Path]()
    if isinstance(source, Path):
        targets.update(targets_of(media_at(source, arguments), source, output, ".vcm").items())
    elif output.is_dir():
        raise UsageError(f"{output}: is a folder; give a file to hold the clip from an address")
    else:
        targets[source] = output
    if arguments.classes and not arguments.regions:
        raise UsageError("--classes chooses among regions, so it needs --regions")
    keys = ("quality", "bpp", "picture_quality", "picture_codec", "effort", "sample_range", "view")
    options, model = given(arguments, keys), _model(arguments)
    if arguments.regions:
        options["regions"] = vcm.Regions(arguments.regions, arguments.classes or (), arguments.device)

    def work(path: Path | str) -> bool:
        if clip_commands.is_clip(path, arguments):
            return clip_commands.encode(path, targets[path], arguments, model, options.get("regions"))
        write_atomically(targets[path], vcm.encode(path, uses, model=model, **options))
        return False

    return _for_each(arguments, list(targets), work) > 0


def decode(arguments: Namespace) -> bool:
    targets = targets_of(streams_at(arguments.input), arguments.input, arguments.output, ".png")
    model, options = _model(arguments), given(arguments, ("upscale", "denoise", "look", "crop"))

    def work(path: Path) -> bool:
        if not is_image_stream(path):
            if options:
                raise VcmError(f"--{next(iter(options))} is for the streams of images")
            target = targets[path].with_suffix(".mp4") if arguments.input.is_dir() else arguments.output
            return clip_commands.decode(path, target, arguments, model)
        picture = vcm.decode(path, model=model, unfiltered=arguments.unfiltered, **options)
        write_image(targets[path], picture.pixels)
        if picture.is_preview and "machines" not in vcm.info(path)["uses"]:
            complain(f"{path}: no picture layer, so {targets[path]} is a preview from the objects layer")
        return False

    return _for_each(arguments, list(targets), work) > 0


class _NothingReadError(Exception):
    """Abandons the output, once each failure has been named."""


def _wanted_labels(arguments: Namespace, model: "vcm.Model | None", as_mot: bool) -> set[str] | None:
    if not arguments.classes:
        return {"person"} if as_mot else None
    from vcm.api.images import shipped_model
    from vcm.data.categories import category_ids

    spec = arguments.network or DEFAULT_NETWORKS.get(arguments.task, DEFAULT_NETWORKS["detection"])
    network = (model or shipped_model()).network(spec)
    return {network.categories[number] for number in category_ids(arguments.classes.split(","), network)}


def infer(arguments: Namespace) -> bool:
    paths, model = streams_at(arguments.input), _model(arguments)
    as_mot = arguments.format == "mot" or (not arguments.format and arguments.output.suffix.lower() == ".txt")
    if as_mot and (len(paths) > 1 or is_image_stream(paths[0])):
        raise UsageError(f"{arguments.output}: MOTChallenge text holds one clip; write JSON for {arguments.input}")
    for path in paths:
        refuse_overwriting(path, arguments.output)
    labels, read = _wanted_labels(arguments, model, as_mot), list[Path]()

    def work(path: Path) -> bool:
        losses = clip_commands.Losses(path)
        if is_image_stream(path):
            found = vcm.infer(
                path, arguments.task, network=arguments.network, model=model, skip_head=arguments.skip_head
            )
            frames: Iterable[list[vcm.Prediction]] = [found[:1] if arguments.task == "classification" else found]
        else:
            frames = clip_commands.predictions(path, arguments, model, losses)
        name = path.name if path == arguments.input else path.relative_to(arguments.input).as_posix()
        for predictions in frames:
            rows.add(name, [one for one in predictions if labels is None or one.label in labels])
        read.append(path)
        return losses.any

    with suppress(_NothingReadError), atomic_output(arguments.output) as file:
        rows = MotRows(file) if as_mot else JsonRows(file)
        failures = _for_each(arguments, paths, work)
        if not read:
            raise _NothingReadError
        rows.finish()
    return failures > 0


def extract(arguments: Namespace) -> bool:
    uses, source, output = parse_uses(arguments.uses), arguments.input, arguments.output
    targets = targets_of(streams_at(source, output), source, output, ".vcm")

    def work(path: Path) -> None:
        if is_image_stream(path):
            write_atomically(targets[path], vcm.extract(path, uses))
        else:
            clip_commands.extract(path, targets[path], arguments)

    return _for_each(arguments, list(targets), work) > 0


def _describe(facts: dict[str, Any]) -> Iterator[str]:
    yield "{width}x{height}, {bytes} bytes ({header_bytes} of header), {bpp:.4f} bpp, version {version}".format(**facts)
    if "frames" in facts:
        yield "{frames} frames at {fps:.4g} a second, frame step {frame_step}, {kbps:.1f} kbit/s".format(**facts)
        starts = [str(entry["frame"]) for entry in facts["intra_frames"]]
        yield f"intra frames: {', '.join(starts[:8])}" + (f", ... ({len(starts)} in all)" if starts[8:] else "")
    for layer in facts["layers"]:
        yield "  {name:<13} quality {quality:<5.3g} {bytes:>8} bytes  {bpp:.4f} bpp  decoder {decoder_id}".format(
            **layer
        )
    yield f"serves: {', '.join(facts['uses']) or 'nothing'}"


def info(arguments: Namespace) -> bool:
    facts = vcm.info(arguments.input)
    print(json.dumps(facts, indent=1) if arguments.json else "\n".join(_describe(facts)))
    damaged = [
        layer["damage"] if "frames" in facts else f"the {layer['name']} layer is {layer['damage']}"
        for layer in facts["layers"]
        if layer["damage"]
    ]
    if damaged:
        complain(f"{arguments.input}: {'; '.join(damaged)}")
    return bool(damaged)


def export(arguments: Namespace) -> None:
    print(f"package: {vcm.export(arguments.output, model=_model(arguments))}")


def search(arguments: Namespace) -> bool:
    if not arguments.like.is_file():  # Before the folder is indexed, which may take long.
        raise VcmError(f"{arguments.like}: no such file")
    index = vcm.SearchIndex(
        arguments.input,
        model=_model(arguments),
        progress=not arguments.quiet,
        skip_head=arguments.skip_head,
        **given(arguments, ["network"]),
    )
    matches = index.search(arguments.like, 10 if arguments.top is None and not arguments.json else arguments.top)
    lines = (f"{match.score:.4f}  {match.file_name}" for match in matches)
    print(json.dumps(list(map(asdict, matches)), indent=1) if arguments.json else "\n".join(lines))
    for message in index.unreadable:
        complain(message)
    return bool(index.unreadable)
