"""The commands that code nothing: `extract`, `info` and `export`."""

import json
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import vcm
from vcm.api.streams import extracted_packets
from vcm.cli.inputs import refuse_one_video, refuse_other_than_stream, streams_at, targets_of
from vcm.cli.jobs import Job, for_each, options_of
from vcm.codec.layers.table import parse_uses
from vcm.core.errors import UsageError
from vcm.live.archive import SEGMENT_NAME, within
from vcm.system.commands import complain
from vcm.system.files import is_device
from vcm.system.recording import output_for
from vcm.system.times import span


def extract(arguments: Namespace) -> bool:
    uses, source, output = parse_uses(arguments.uses), arguments.input, arguments.output
    first, last = span(arguments.start, arguments.end)
    refuse_one_video(source, output)
    if source.is_dir() and (is_device(output) or (output.suffix.lower() == ".vcm" and not output.is_dir())):
        if SEGMENT_NAME.fullmatch(output.name) and output.resolve().parent == source.resolve():
            raise UsageError(f"{output}: the output would be a segment of the input")
        targets = {source: output}
    else:
        paths = streams_at(source, output)
        targets = targets_of(within(paths, first, last) if source.is_dir() else paths, source, output, ".vcm")

    def work(job: Job[Path]) -> None:
        refuse_other_than_stream(targets[job.source], output)
        with output_for(job.source, targets[job.source]) as file:
            for packet in extracted_packets(job.source, uses, arguments.start, arguments.end, job.lose):
                file.write(packet)
                file.flush()

    return for_each(arguments, targets, work)


def _describe(facts: dict[str, Any]) -> Iterator[str]:
    yield "{width}x{height}, {bytes} bytes ({header_bytes} of header), {bpp:.4f} bpp, version {version}".format(**facts)
    if "frames" in facts:
        yield "{frames} frames at {fps:.4g} a second, frame step {frame_step}, {kbps:.1f} kbit/s".format(**facts)
        if facts["taken"]:
            yield f"taken at {facts['taken']}"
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
    print(f"package: {vcm.export(arguments.output, **options_of(arguments))}")
