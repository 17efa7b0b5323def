"""The bdrate command."""

import json
from argparse import Namespace
from dataclasses import asdict

from vcm.cli.messages import describe_bd_rate
from vcm.report.curve_files import bd_rate_of_files
from vcm.system.commands import complain


def bdrate(arguments: Namespace) -> bool:
    result, metric = bd_rate_of_files(
        arguments.anchor_file,
        arguments.test_file,
        arguments.anchor,
        arguments.test,
        arguments.metric,
        arguments.method or "pchip",
        arguments.accuracy_range,
    )
    if arguments.json:
        print(json.dumps({**asdict(result), "metric": metric}, indent=1))
    elif result.bd_rate is not None:
        print(f"{metric}: {describe_bd_rate(asdict(result))}")
    for warning in result.warnings if result.bd_rate is not None else ():
        complain(f"warning: {warning}")
    if result.bd_rate is None:
        complain(f"{arguments.anchor_file} and {arguments.test_file}: {describe_bd_rate(asdict(result))}")
    return result.bd_rate is None
