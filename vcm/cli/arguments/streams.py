"""The arguments of encode, decode, infer, extract, info, search and export."""

import argparse
from contextlib import suppress

from vcm.cli.arguments.shared import AddCommand, add_model, add_output, add_sample_range
from vcm.system.commands import path_argument, place_argument, size_argument

_USES = "machines, classification, detection, segmentation, tracking, picture, custom or all, separated by commas"
_WHEN = "a frame, seconds such as 3s, or a time of day such as 2027-01-02T14:30"


def _add_decoder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--decoder",
        choices=("fast", "best", "picture"),
        help="the network that makes a picture of the base, or the picture for people in its place",
    )
    add_model(parser)


def _crop(text: str) -> list[int]:
    if len(parts := text.split(",")) != 4 or not all(part.strip().isdecimal() for part in parts):
        raise argparse.ArgumentTypeError(f"{text!r} is not four whole numbers such as 10,20,300,200")
    return list(map(int, parts))


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if (seconds := float(text.removesuffix("s"))) > 0:
            return seconds
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds above 0")


def _score(text: str) -> float:
    if not 0 <= (score := float(text)) <= 1:
        raise argparse.ArgumentTypeError(f"a score is from 0 to 1, not {text}")
    return score


def add_commands(command: AddCommand) -> None:
    encode = command("encode", "encoding", "code an image, a clip, or a folder of them")
    encode.add_argument(
        "input", type=place_argument, metavar="IMAGE|FOLDER|CLIP", help="a clip may be a URL, or - for standard input"
    )
    add_output(encode, "FILE|FOLDER")
    encode.add_argument("--for", dest="uses", metavar="USE", help=f"{_USES} (default: machines,picture)")
    encode.add_argument(
        "--quality", type=float, metavar="1..6", help="fractions work (default: 5; for feature layers, 3)"
    )
    encode.add_argument("--picture-quality", type=float, metavar="1..6", help="if it should differ from --quality")
    encode.add_argument("--bpp", type=float, metavar="X", help="choose the qualities not given to reach this rate")
    encode.add_argument(
        "--picture-codec",
        choices=("learned", "alone", "vvc", "h264"),
        help="alone needs no base (default: learned; for a clip, h264, or with --for, vvc if there is an encoder)",
    )
    encode.add_argument(
        "--effort", type=int, default=0, metavar="0..10", help="optimise each latent: slower, fewer bits"
    )
    encode.add_argument("--encoder", metavar="FILE", help="an encoder from `vcm finetune`")
    add_sample_range(encode)
    add_model(encode)
    base = encode.add_argument_group("the base")
    size = base.add_mutually_exclusive_group()
    size.add_argument("--view", type=int, metavar="PIXELS", help="the least long side to keep (default: the full size)")
    size.add_argument("--network", metavar="SPEC", help="keep only the size that this network sees")
    base.add_argument("--regions", metavar="FILE.json|NETWORK", help="boxes that matter, or a detector to find them")
    base.add_argument("--classes", metavar="A,B", help="keep only the regions with these labels")
    clip = encode.add_argument_group("clips", "Any of these makes a folder of images, or an animation, one clip.")
    clip.add_argument("--intra-period", type=int, metavar="N", help="frames between entry points (default: 64)")
    clip.add_argument("--frame-step", type=int, metavar="N", help="code every Nth frame for machines (default: 1)")
    clip.add_argument("--frames", type=int, metavar="N", help="end after N frames; Ctrl-C also ends a URL or a pipe")
    clip.add_argument(
        "--segment", type=_seconds, metavar="SECONDS", help="write a folder of clips of about this length"
    )
    clip.add_argument(
        "--taken", metavar="TIME", help="the first frame's time of day (default: the file's, or the clock's)"
    )
    clip.add_argument("--track", type=int, metavar="N", help="the Nth video track (default: the largest)")
    clip.add_argument("--fps", metavar="RATE", help="such as 25 or 30000/1001 (default: the file's own times)")
    clip.add_argument("--size", type=size_argument, metavar="WxH", help="of raw YUV 4:2:0")
    clip.add_argument("--bit-depth", type=int, choices=(8, 10, 12, 16), help="of raw YUV (default: 8)")
    clip.add_argument("--matrix", choices=("bt601", "bt709", "bt2020"), help="default: the file's, else by its size")
    clip.add_argument("--colour-range", choices=("limited", "full"), help="default: the file's, else limited")
    camera = encode.add_argument_group("URLs")
    camera.add_argument("--certificate", type=path_argument, metavar="FILE.pem", help="trust this one: a camera's own")
    camera.add_argument(
        "--reconnect", type=float, metavar="SECONDS", help="how long to try after a break (default: for ever)"
    )

    decode = command("decode", "decoding", "decode the picture of a stream, or of a folder of streams")
    decode.add_argument("input", type=path_argument, metavar="FILE|FOLDER")
    add_output(decode, "FILE|FOLDER")
    decode.add_argument("--upscale", type=int, choices=(1, 2), help="enlarge an image from its coefficients")
    decode.add_argument("--denoise", action="store_true", default=None, help="remove the camera's noise from an image")
    decode.add_argument("--look", choices=("plain", "sharp"), help="sharp invents texture")
    decode.add_argument("--crop", type=_crop, metavar="X,Y,W,H", help="only this part of an image, in its own pixels")
    decode.add_argument("--unfiltered", action="store_true", help="skip a VVC picture's post-filter: far quicker")
    _add_decoder(decode)

    boxes = decode.add_argument_group("boxes")
    boxes.add_argument("--boxes", choices=("detection", "tracking"), help="run this task, and draw what it finds")
    boxes.add_argument("--network", metavar="SPEC", help="as for infer")
    boxes.add_argument("--classes", metavar="A,B", help="draw only these labels")
    boxes.add_argument("--min-score", type=_score, metavar="0..1", help="default: 0.3")

    infer = command("infer", "inference", "run a task on streams, archives, images or video, or for cameras")
    infer.add_argument(
        "input", type=place_argument, nargs="+", metavar="SOURCE", help="a file, a folder, - or tcp://HOST:PORT"
    )
    infer.add_argument(
        "--task", required=True, help="classification, detection, segmentation, semantic, pose, retrieval or tracking"
    )
    add_output(infer, "FILE.json", required=False)
    infer.add_argument(
        "--format",
        choices=("json", "jsonl", "mot"),
        help="default: jsonl for .jsonl or a server, mot for .txt, else json",
    )
    infer.add_argument("--min-score", type=_score, metavar="0..1", help="keep only the rows that score this or more")
    infer.add_argument("--start", metavar="WHEN", help=f"of a clip's rows: {_WHEN}")
    infer.add_argument("--end", metavar="WHEN")
    infer.add_argument("--classes", metavar="A,B", help="keep only these labels (default: all; for mot, person)")
    infer.add_argument("--network", metavar="SPEC", help="with a base, any network; else one with the same split")
    infer.add_argument("--skip-head", action="store_true", help="read the picture of a base, though a head fits")
    _add_decoder(infer)
    server = infer.add_argument_group("a server", "Any address but loopback needs TLS, and a token in VCM_TOKEN.")
    server.add_argument("--archive", type=path_argument, metavar="FOLDER", help="record each camera in a subfolder")
    server.add_argument("--segment", type=_seconds, metavar="SECONDS", help="of the archive's files (default: 60)")
    server.add_argument("--certificate", type=path_argument, metavar="FILE.pem", help="the server's own, for TLS")
    server.add_argument("--key", type=path_argument, metavar="FILE.pem", help="its private key")

    extract = command("extract", "streams", "keep only the layers that a use needs, or a part of a clip or an archive")
    extract.add_argument("input", type=path_argument, metavar="FILE|FOLDER")
    extract.add_argument("--for", dest="uses", default="all", metavar="USE", help=f"{_USES} (default: all)")
    add_output(extract, "FILE|FOLDER")
    extract.add_argument("--start", default=1, metavar="WHEN", help=f"{_WHEN}; the cut begins at an intra frame")
    extract.add_argument("--end", metavar="WHEN", help="the last frame to keep")

    info = command("info", "streams", "describe a stream")
    info.add_argument("input", type=path_argument, metavar="FILE")
    info.add_argument("--json", action="store_true")

    export = command("export", "streams", "write a small package with the base layer's encoder, for a camera")
    add_output(export, "DIR")
    export.add_argument("--encoder", metavar="FILE", help="an encoder from `vcm finetune --for machines`")
    add_model(export)

    search = command("search", "decoding", "rank a folder's streams by their likeness to an image")
    search.add_argument("input", type=path_argument, metavar="FOLDER")
    search.add_argument("--like", type=path_argument, required=True, metavar="IMAGE", help="an image, or a stream")
    search.add_argument("--top", type=int, metavar="N", help="how many to give (default: all for --json, else 10)")
    search.add_argument("--network", metavar="SPEC", help="one that gives embeddings (default: dinov2)")
    search.add_argument("--skip-head", action="store_true", help="read each base's picture, though a head fits")
    search.add_argument("--json", action="store_true")
    _add_decoder(search)
