"""The command line's arguments."""

import argparse
from pathlib import Path
from typing import NoReturn

from vcm import __version__
from vcm.errors import UsageError

_USES = "classification, detection, segmentation, tracking, picture, custom or all, separated by commas"
_SPEC = "name[:key=value,...], such as vcm or vvc:preset=faster,qp=32+37; repeat for each codec"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


def _size(text: str) -> tuple[int, int]:
    width, _, height = text.lower().partition("x")
    if not (width.isdecimal() and height.isdecimal()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 416x240")
    return int(width), int(height)


def _add_output(parser: argparse.ArgumentParser, metavar: str, required: bool = True) -> None:
    parser.add_argument("-o", "--output", type=Path, required=required, metavar=metavar)


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", action="append", metavar="PATH", help="weights from `vcm train`: a file or a folder; repeatable"
    )
    parser.add_argument("--device", default="cpu", help="cpu or cuda (default: cpu)")


def _add_comparison(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--anchor", metavar="SPEC", help="the codec to compare the others with")
    parser.add_argument(
        "--method", choices=("pchip", "cubic"), help="cubic fits curves that are not monotonic, as MPEG does"
    )
    parser.add_argument(
        "--accuracy-range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="narrow the BD-rate to this range"
    )


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="vcm", description="Code images once for machines and people, and measure rate against accuracy."
    )
    parser.add_argument("--version", action="version", version=f"vcm {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", title="commands")

    def command(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(handler=(module, name if name != "eval" else "evaluate"))
        added.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        return added

    demo = command("demo", "measuring", "run the whole line on a few sample photos and write a report")
    demo.add_argument("-o", "--output", type=Path, default=Path("vcm-demo"), metavar="DIR", help="default: vcm-demo")

    encode = command("encode", "streams", "code an image, a clip, or a folder of them")
    encode.add_argument("input", type=Path, metavar="IMAGE|FOLDER|CLIP", help="- reads a clip from standard input")
    _add_output(encode, "FILE|FOLDER")
    encode.add_argument("--for", dest="uses", default="all", metavar="USE", help=f"{_USES} (default: all)")
    encode.add_argument("--quality", type=float, metavar="1..6", help="fractions work (default: 3)")
    encode.add_argument("--picture-quality", type=float, metavar="1..6", help="if it should differ from --quality")
    encode.add_argument("--bpp", type=float, metavar="X", help="choose the qualities not given to reach this rate")
    encode.add_argument("--picture-codec", choices=("learned", "vvc"), default="learned")
    encode.add_argument(
        "--effort", type=int, default=0, metavar="0..10", help="optimise each latent: slower, fewer bits"
    )
    encode.add_argument("--encoder", metavar="FILE", help="an encoder from `vcm finetune`")
    _add_model(encode)
    clip = encode.add_argument_group("clips", "Any of these makes a folder of images one clip.")
    clip.add_argument("--intra-period", type=int, metavar="N", help="frames between entry points (default: 64)")
    clip.add_argument("--frame-step", type=int, metavar="N", help="code the objects of every Nth frame (default: 1)")
    clip.add_argument("--fps", metavar="RATE", help="such as 25 or 30000/1001 (default: the file's, else 30)")
    clip.add_argument("--size", type=_size, metavar="WxH", help="of raw YUV 4:2:0")
    clip.add_argument("--bit-depth", type=int, choices=(8, 10, 12, 16), help="of raw YUV (default: 8)")
    clip.add_argument("--matrix", choices=("bt601", "bt709", "bt2020"), help="default: the file's, else bt601")
    clip.add_argument("--colour-range", choices=("limited", "full"), help="default: the file's, else limited")

    decode = command("decode", "streams", "decode the picture of a stream, or of a folder of streams")
    decode.add_argument("input", type=Path, metavar="FILE|FOLDER")
    _add_output(decode, "FILE|FOLDER")
    _add_model(decode)

    infer = command("infer", "streams", "run a task on streams, with no pixels decoded")
    infer.add_argument("input", type=Path, metavar="FILE|FOLDER")
    infer.add_argument("--task", required=True, help="classification, detection, segmentation, semantic or tracking")
    _add_output(infer, "FILE.json")
    infer.add_argument("--format", choices=("json", "mot"), help="default: mot if the output ends in .txt, else json")
    infer.add_argument("--classes", metavar="A,B", help="keep only these labels (default: all; for mot, person)")
    infer.add_argument("--network", metavar="SPEC", help="another network with the same split")
    _add_model(infer)

    extract = command("extract", "streams", "keep only the layers that a use needs")
    extract.add_argument("input", type=Path, metavar="FILE|FOLDER")
    extract.add_argument("--for", dest="uses", required=True, metavar="USE", help=_USES)
    _add_output(extract, "FILE|FOLDER")
    extract.add_argument("--start", type=int, default=1, metavar="FRAME", help="cut a clip at the next intra frame")

    info = command("info", "streams", "describe a stream")
    info.add_argument("input", type=Path, metavar="FILE")
    info.add_argument("--json", action="store_true")

    evaluate = command("eval", "measuring", "measure rate against accuracy and write a report")
    evaluate.add_argument("config", nargs="?", metavar="CONFIG.yaml", help="settings; flags override them")
    evaluate.add_argument("--task", help="classification, detection, segmentation, semantic, tracking or picture")
    evaluate.add_argument("--data", metavar="PATH", help="a dataset's folder or label file, or fiftyone:NAME")
    evaluate.add_argument("--codec", dest="codecs", action="append", metavar="SPEC", help=_SPEC)
    _add_output(evaluate, "DIR", required=False)
    evaluate.add_argument("--images", metavar="FOLDER", help="where the images are, if not with the labels")
    evaluate.add_argument("--network", metavar="SPEC", help="the task network, if not the stock one")
    evaluate.add_argument("--classes", metavar="A,B", help="score only these classes")
    evaluate.add_argument("--limit", type=int, metavar="N", help="use only the first N images")
    evaluate.add_argument("--frames", type=int, metavar="N", help="use only the first N frames of each clip")
    evaluate.add_argument("--fps", metavar="RATE", help="take a folder of images as a clip at this rate")
    evaluate.add_argument("--examples", type=int, metavar="N", help="example images in the report (default: 3)")
    evaluate.add_argument(
        "--include", action="append", metavar="DIR", help="add the curves of an earlier run on the same images"
    )
    evaluate.add_argument("--workers", type=int, metavar="N", help="default: one for each core")
    evaluate.add_argument("--device", help="where the task network runs (default: cpu)")
    evaluate.add_argument("--ray", metavar="ADDRESS", help="spread the work over a Ray cluster")
    evaluate.add_argument("--write-back", metavar="PREFIX", help="store predictions and bits in FiftyOne fields")
    _add_comparison(evaluate)

    report = command("report", "measuring", "make one report from evaluations and CSV files of curves")
    report.add_argument("sources", nargs="+", type=Path, metavar="DIR|FILE.csv")
    _add_output(report, "DIR")
    _add_comparison(report)

    bdrate = command("bdrate", "curves", "give the BD-rate between two curves in CSV files")
    bdrate.add_argument("anchor_file", type=Path, metavar="ANCHOR.csv")
    bdrate.add_argument("test_file", type=Path, metavar="TEST.csv")
    bdrate.add_argument("--test", metavar="SPEC", help="the codec to take from TEST.csv, if it has several")
    bdrate.add_argument("--metric", help="default: the first that both files have")
    bdrate.add_argument("--json", action="store_true")
    _add_comparison(bdrate)

    finetune = command("finetune", "training", "tune the encoder for a task, some classes and your images")
    finetune.add_argument("--task", required=True, help="classification, detection or segmentation")
    finetune.add_argument("--data", required=True, metavar="PATH", help="images, with or without labels")
    _add_output(finetune, "FILE.safetensors")
    finetune.add_argument("--classes", metavar="A,B", help="the classes that matter (default: all)")
    finetune.add_argument("--minutes", type=float, metavar="N", help="the time budget for training (default: 10)")
    finetune.add_argument("--steps", type=int, metavar="N", help="stop after this many steps, if that comes first")
    finetune.add_argument("--tune", choices=("encoder", "head", "both"), help="head and both give a new decoder id")
    finetune.add_argument(
        "--no-labels", dest="use_labels", action="store_false", default=None, help="distil even if there are labels"
    )
    finetune.add_argument(
        "--report", metavar="DIR", help="where the before-and-after report goes (default: beside the output)"
    )
    _add_model(finetune)

    train = command("train", "training", "train a layer or a head from a config")
    train.add_argument("config", metavar="CONFIG.yaml")
    train.add_argument("--data", action="append", metavar="FOLDER", help="images, in place of the config's; repeatable")
    _add_output(train, "FILE.safetensors", required=False)
    train.add_argument("--minutes", type=float, metavar="N", help="a time budget")
    train.add_argument(
        "--set", dest="overrides", action="append", default=[], metavar="KEY=VALUE", help="replace any other key"
    )

    bench = command("bench", "measuring", "time the codec beside VVC, and measure the evaluation's overhead")
    bench.add_argument("--only", metavar="A,B", help="some of: compute, detection, picture, large, evaluation, video")
    bench.add_argument("--clip", metavar="PATH", help="the clip to time, in place of a synthetic one")
    bench.add_argument("--json", action="store_true")
    return parser
