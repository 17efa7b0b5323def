"""The arguments of finetune and train."""

from argparse import ArgumentTypeError

from vcm.cli.arguments.shared import AddCommand, add_model, add_output, add_sample_range


def _renames(text: str) -> dict[str, str]:
    pairs = [[name.strip() for name in pair.split("=")] for pair in text.split(",") if pair.strip()]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise ArgumentTypeError(f"expected pairs such as worker=person,van=truck, not {text!r}")
    return dict(pairs)


def add_commands(command: AddCommand) -> None:
    finetune = command("finetune", "training", "tune the codec for your network, classes and images")
    finetune.add_argument("--task", help="classification, detection or segmentation (default: the network's)")
    finetune.add_argument("--for", dest="uses", choices=("machines",), help="tune the base, not a feature layer")
    finetune.add_argument("--network", metavar="SPEC", help="the network to tune the base for")
    finetune.add_argument("--data", required=True, metavar="PATH", help="images or clips, with or without labels")
    add_output(finetune, "FILE.safetensors")
    finetune.add_argument("--split", metavar="NAME", help="which split to tune on (default: the training split)")
    finetune.add_argument("--format", metavar="NAME", help="the label format, if several are there; `images` for none")
    add_sample_range(finetune)
    finetune.add_argument("--classes", metavar="A,B", help="the classes that matter (default: all)")
    finetune.add_argument(
        "--class-map", type=_renames, metavar="A=B,C=D", help="the network's name B for the labels' class A, and so on"
    )
    finetune.add_argument("--minutes", type=float, metavar="N", help="the time budget for training (default: 10)")
    finetune.add_argument("--steps", type=int, metavar="N", help="stop after this many steps, if that comes first")
    finetune.add_argument(
        "--tune",
        choices=("encoder", "decoder", "head", "both"),
        help="which end (default: encoder); head means decoder",
    )
    finetune.add_argument(
        "--decoder", choices=("fast", "best"), help="the machine decoder to start from (default: best)"
    )
    finetune.add_argument("--features", metavar="A,B", help="the network's layers whose inputs are matched")
    finetune.add_argument(
        "--no-labels", dest="use_labels", action="store_false", default=None, help="distil even if there are labels"
    )
    finetune.add_argument(
        "--report", metavar="DIR", help="where the before-and-after report goes (default: beside the output)"
    )
    add_model(finetune)

    train = command("train", "training", "train a layer or a head from a config")
    train.add_argument("config", metavar="CONFIG.yaml")
    train.add_argument("--data", action="append", metavar="FOLDER", help="images, in place of the config's; repeatable")
    add_output(train, "FILE.safetensors", required=False)
    train.add_argument("--minutes", type=float, metavar="N", help="a time budget")
    train.add_argument(
        "--set", dest="overrides", action="append", default=[], metavar="KEY=VALUE", help="replace any other key"
    )
