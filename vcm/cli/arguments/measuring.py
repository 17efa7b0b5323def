"""The arguments of demo, eval, report, bdrate and bench."""

import argparse
from pathlib import Path

from vcm.cli.arguments.shared import AddCommand, add_output, add_sample_range

_SPEC = "name[:key=value,...], such as vcm, vvc:preset=faster,qp=32+37 or file.py:Name; repeat for each codec"
_NETWORK = "the task network, such as onnx:FILE, hf:NAME or file.py:Name, if not the stock one; repeat for each network"


def _add_comparison(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--anchor", metavar="SPEC", help="the codec to compare the others with")
    parser.add_argument(
        "--method", choices=("pchip", "cubic"), help="cubic fits curves that are not monotonic, as MPEG does"
    )
    parser.add_argument(
        "--accuracy-range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="narrow the BD-rate to this range"
    )


def _add_report_options(parser: argparse.ArgumentParser) -> None:
    _add_comparison(parser)
    parser.add_argument(
        "--join", action="store_true", default=None, help="make one curve of a codec that was measured in parts"
    )


def add_commands(command: AddCommand) -> None:
    demo = command("demo", "measuring", "run the whole pipeline on a few sample photos and write a report")
    demo.add_argument("-o", "--output", type=Path, default=Path("vcm-demo"), metavar="DIR", help="default: vcm-demo")

    evaluate = command("eval", "measuring", "measure rate against accuracy and write a report")
    evaluate.add_argument("config", nargs="?", metavar="CONFIG.yaml", help="settings; flags override them")
    evaluate.add_argument(
        "--task",
        action="append",
        help="classification, detection, segmentation, semantic, pose, tracking, retrieval or picture; or several",
    )
    evaluate.add_argument(
        "--data", metavar="PATH", help="a dataset's folder, label file or data.yaml, or fiftyone:NAME"
    )
    evaluate.add_argument("--codec", dest="codecs", action="append", metavar="SPEC", help=_SPEC)
    add_output(evaluate, "DIR", required=False)
    evaluate.add_argument("--images", metavar="FOLDER", help="where the images are, if not with the labels")
    evaluate.add_argument(
        "--split", metavar="NAME", help="such as val, train+val or all (default: the validation split)"
    )
    evaluate.add_argument(
        "--format", metavar="NAME", help="the label format, if there are several; images ignores all labels"
    )
    evaluate.add_argument("--network", action="append", metavar="SPEC", help=_NETWORK)
    evaluate.add_argument("--classes", metavar="A,B", help="score only these classes")
    evaluate.add_argument("--perceptual", action="store_true", default=None, help="add LPIPS to the task picture")
    evaluate.add_argument("--limit", type=int, metavar="N", help="use only the first N images")
    evaluate.add_argument(
        "--quick", action="store_true", default=None, help="code only points that span an anchor's front on a sample"
    )
    evaluate.add_argument(
        "--within", type=float, metavar="N", help="seek only the cheapest setting within N points of uncompressed"
    )
    evaluate.add_argument("--frames", type=int, metavar="N", help="use only the first N frames of each clip")
    evaluate.add_argument("--fps", metavar="RATE", help="take a folder of images as a clip at this rate")
    evaluate.add_argument(
        "--analysis-fps", type=float, metavar="RATE", help="drop frames of each clip until about this rate is left"
    )
    add_sample_range(evaluate)
    evaluate.add_argument(
        "--stored-colours", action="store_true", default=None, help="do not convert images' colour profiles to sRGB"
    )
    evaluate.add_argument("--examples", type=int, metavar="N", help="example images in the report (default: 3)")
    evaluate.add_argument(
        "--include", action="append", metavar="DIR", help="add the curves of an earlier run on the same images"
    )
    evaluate.add_argument("--workers", type=int, metavar="N", help="default: one for each core, or one on a GPU")
    evaluate.add_argument("--device", help="where the task network runs (default: cpu)")
    evaluate.add_argument("--ray", metavar="ADDRESS", help="spread the work over a Ray cluster")
    evaluate.add_argument("--write-back", metavar="PREFIX", help="store predictions and bits in FiftyOne fields")
    _add_report_options(evaluate)

    report = command("report", "measuring", "make one report from evaluations, their configs, and CSV files of curves")
    report.add_argument("sources", nargs="+", type=Path, metavar="DIR|FILE.csv|CONFIG.yaml")
    add_output(report, "DIR")
    _add_report_options(report)

    bdrate = command("bdrate", "curves", "give the BD-rate between two curves in CSV files")
    bdrate.add_argument("anchor_file", type=Path, metavar="ANCHOR.csv")
    bdrate.add_argument("test_file", type=Path, metavar="TEST.csv")
    bdrate.add_argument("--test", metavar="SPEC", help="the codec to take from TEST.csv, if it has several")
    bdrate.add_argument("--metric", help="default: the first that both files have")
    bdrate.add_argument("--json", action="store_true")
    _add_comparison(bdrate)

    bench = command("bench", "measuring", "time the codec beside WebP and VVC, and measure its memory")
    bench.add_argument(
        "--only",
        metavar="A,B",
        help="some of: base, commands, camera, server, archive, search, compute, detection, picture, large, "
        "evaluation, clips, video",
    )
    bench.add_argument("--photos", metavar="FOLDER", help="the photos to time, in place of one sample")
    bench.add_argument("--clip", metavar="PATH", help="the clip to time, in place of a synthetic one")
    bench.add_argument("--network", metavar="SPEC", help="the detector that reads the base, in place of the stock one")
    bench.add_argument("--json", action="store_true")
    bench.add_argument("--model", action="append", metavar="PATH", help="a base of your own, and its heads; repeatable")

    drift = command("drift", "measuring", "show detection accuracy by a frame's age since its intra frame")
    drift.add_argument("--data", required=True, metavar="PATH", help="clips, with or without labels")
    drift.add_argument("--codec", metavar="SPEC", help="default: vcm:layer=base")
    drift.add_argument("--network", metavar="SPEC", help="default: the stock detector")
    drift.add_argument("--intra-period", type=int, metavar="N", help="default: 64")
    drift.add_argument("--frames", type=int, metavar="N", help="use only the first N frames of each clip")
    drift.add_argument("--workers", type=int, metavar="N", help="default: one a core")
    drift.add_argument("--json", action="store_true")
