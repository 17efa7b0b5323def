"""The commands that train: train and finetune."""

from argparse import Namespace

import yaml

import vcm
from vcm.cli.measuring import print_summary
from vcm.cli.messages import given
from vcm.core.errors import UsageError


def train(arguments: Namespace) -> None:
    overrides = given(arguments, ("data", "output", "minutes"))
    for setting in arguments.overrides:
        key, equals, value = setting.partition("=")
        if not equals or key in ("config", "progress"):
            raise UsageError(f"--set {setting}: expected KEY=VALUE, with a key of the config")
        try:
            overrides[key] = yaml.safe_load(value)
        except yaml.YAMLError as error:
            raise UsageError(f"--set {setting}: the value is not valid YAML") from error
    trained = vcm.train(arguments.config, progress=not arguments.quiet, **overrides)
    print(f"weights: {trained.output}")
    if trained.report:
        print_summary(trained.report)


def finetune(arguments: Namespace) -> None:
    data = ("task", "uses", "network", "data", "split", "format", "sample_range", "classes", "class_map", "use_labels")
    keys = (*data, "output", "minutes", "steps", "tune", "decoder", "features", "report", "model", "device")
    trained = vcm.finetune(progress=not arguments.quiet, **given(arguments, keys))
    print(f"weights: {trained.output}")
    if trained.report:
        print_summary(trained.report)
    if trained.verdict:
        print(trained.verdict.sentence)
