"""The commands on images and streams: encode, decode, infer, extract and info."""

import json
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import vcm
from vcm.cli.messages import complain
from vcm.codec.container import stored_quality
from vcm.codec.uses import parse_uses
from vcm.data.images import IMAGE_SUFFIXES, write_image
from vcm.errors import UsageError, VcmError, naming
from vcm.files import list_files, make_folder, refuse_overwriting, write_atomically
from vcm.progress import progress_bar

_STREAM_SUFFIXES = frozenset({".vcm"})


def _inputs(source: Path, suffixes: frozenset[str]) -> list[Path]:
    if not source.exists():
        raise VcmError(f"{source}: no such file or folder")
    found = list_files(source, suffixes) if source.is_dir() else [source]
    if not found:
        raise VcmError(f"{source}: holds no {'.vcm streams' if suffixes == _STREAM_SUFFIXES else 'images'}")
    return found


def _targets(arguments: Namespace, suffixes: frozenset[str], new_suffix: str) -> dict[Path, Path]:
    """Each input's output. Inputs that share a stem keep their whole names, so that none overwrites another."""
    inputs = _inputs(arguments.input, suffixes)
    if not arguments.input.is_dir() and not arguments.output.is_dir():
        targets = {inputs[0]: arguments.output}
    else:
        folder, stems, taken = make_folder(arguments.output), Counter(path.stem.casefold() for path in inputs), set()
        targets = {}
        for path in inputs:
            name = path.stem if stems[path.stem.casefold()] == 1 else path.name
            while name.casefold() in taken:
                name += "_"
            taken.add(name.casefold())
            targets[path] = folder / (name + new_suffix)
    for source, target in targets.items():
        refuse_overwriting(source, target)
    return targets


def _for_each(arguments: Namespace, paths: Sequence[Path], work: Callable[[Path], None]) -> int:
    """Name each file that fails and go on with the rest. Gives the number of failures."""
    failures = 0
    with progress_bar(arguments.handler[1], len(paths), len(paths) > 1 and not arguments.quiet, unit="file") as bar:
        for path in paths:
            with warnings.catch_warnings(record=True) as caught:
                try:
                    with naming(path):
                        work(path)
                except UsageError:
                    raise
                except VcmError as error:
                    failures += 1
                    with bar.external_write_mode():
                        complain(error)
            for warning in caught:
                complain(f"{path}: {warning.message}")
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
    targets, model = _targets(arguments, IMAGE_SUFFIXES, ".vcm"), _model(arguments)
    options = {
        name: getattr(arguments, name) for name in ("quality", "bpp", "picture_quality", "picture_codec", "effort")
    }

    def work(path: Path) -> None:
        write_atomically(targets[path], vcm.encode(path, uses, model=model, **options))

    return _for_each(arguments, list(targets), work) > 0


def decode(arguments: Namespace) -> bool:
    targets, model = _targets(arguments, _STREAM_SUFFIXES, ".png"), _model(arguments)

    def work(path: Path) -> None:
        picture = vcm.decode(path, model=model)
        write_image(targets[path], picture.pixels)
        if picture.is_preview:
            complain(f"{path}: no picture layer, so {targets[path]} is a preview from the objects layer")

    return _for_each(arguments, list(targets), work) > 0


def infer(arguments: Namespace) -> bool:
    paths, model = _inputs(arguments.input, _STREAM_SUFFIXES), _model(arguments)
    for path in paths:
        refuse_overwriting(path, arguments.output)
    rows: list[dict[str, object]] = []

    def work(path: Path) -> None:
        predictions = vcm.infer(path, arguments.task, network=arguments.network, model=model)
        kept = predictions[:1] if arguments.task == "classification" else predictions
        rows.extend({"file_name": path.name, **prediction.to_row()} for prediction in kept)

    failures = _for_each(arguments, paths, work)
    if failures < len(paths):
        write_atomically(arguments.output, "[" + ",\n ".join(map(json.dumps, rows)) + "]\n")
    return failures > 0


def extract(arguments: Namespace) -> bool:
    uses, targets = parse_uses(arguments.uses), _targets(arguments, _STREAM_SUFFIXES, ".vcm")
    return (
        _for_each(arguments, list(targets), lambda path: write_atomically(targets[path], vcm.extract(path, uses))) > 0
    )


def info(arguments: Namespace) -> bool:
    facts = vcm.info(arguments.input)
    if arguments.json:
        print(json.dumps(facts, indent=1))
    else:
        print(
            "{width}x{height}, {bytes} bytes ({header_bytes} of header), {bpp:.4f} bpp, version {version}".format(
                **facts
            )
        )
        for layer in facts["layers"]:
            print(
                "  {name:<13} quality {quality:<5.3g} {bytes:>8} bytes  {bpp:.4f} bpp  decoder {decoder_id}".format(
                    **layer
                )
            )
        print(f"serves: {', '.join(facts['uses']) or 'nothing'}")
    damaged = [f"the {layer['name']} layer is {layer['damage']}" for layer in facts["layers"] if layer["damage"]]
    if damaged:
        complain(f"{arguments.input}: {'; '.join(damaged)}")
    return bool(damaged)
