"""An evaluation from start to finish."""

import sys
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from vcm.core.errors import UsageError
from vcm.core.options import parse_spec
from vcm.core.registry import registering
from vcm.data.configs import load_settings
from vcm.data.dataset import Dataset
from vcm.data.labels.formats import FIFTYONE_PREFIXES
from vcm.evaluation.collect import collect
from vcm.evaluation.config import EvalConfig
from vcm.evaluation.included import cut_to_limit
from vcm.evaluation.local import one_thread
from vcm.evaluation.objects import with_specs
from vcm.evaluation.plan import Plan, make_plans
from vcm.evaluation.rounds import measure_in_rounds
from vcm.evaluation.write_back import write_back
from vcm.report.folder import REPORT_FILES, ResultsFolder
from vcm.report.merge import include_curves
from vcm.report.privacy import hiding_secrets, redact
from vcm.report.results import RESULTS_FILE, SAMPLES_FILE, Results, results_file
from vcm.report.write import write_sections
from vcm.system.addresses import shown
from vcm.system.files import PathLike, make_folder, refuse_overwriting


def evaluate(config: PathLike | None = None, *, progress: bool = True, **settings: Any) -> Results:
    """Measure codecs' rate against a task network's accuracy, and write the results and their report.

    Args:
        config: A YAML file of settings.
        progress: Whether to show progress bars.
        **settings: The keys of docs/evaluation.md, which override the file's. `task`, `data`, `codecs` and `output`
            must be given in one of the two. In place of a spec, `codecs` and `network` take an object, or a pair of a
            name and an object. See docs/plugins.md.

    Returns:
        The results of the first task's first network; `by_network` has them all.
        Images that could not be read are listed in
        `dataset.unreadable`, and points that failed in `failures`.

    Example:
        >>> results = vcm.evaluate(task="detection", data="coco-val", codecs=["vcm", "vvc"], output="results")
        >>> [(point.bpp, point.metrics["map"]) for point in results.curves[0].points]
    """
    settings, objects = with_specs(settings)
    checked = load_settings(EvalConfig, config, settings)
    if checked.ray and (objects or any(parse_spec(spec)[0] == "files" for spec in checked.codecs)):
        raise UsageError("objects and coded files cannot travel to a Ray cluster; measure them in a run of their own")
    with registering(objects):
        return _evaluate(checked, checked.open_datasets(), progress)


def evaluate_dataset(config: EvalConfig, dataset: Dataset, progress: bool = True) -> Results:
    return _evaluate(config, {config.task: dataset}, progress)


def _measure(config: EvalConfig, dataset: Dataset, plan: Plan, included: Sequence[Results], progress: bool) -> Results:
    """One task."""
    if progress:
        print(f"{shown(dataset.name)}: {dataset.describe()}", file=sys.stderr)
    measured, searches = measure_in_rounds(config, plan, progress)
    with one_thread():
        results = redact(collect(config, dataset, plan, measured, searches))
        for path, other in zip(config.include, included, strict=True):
            for stored, ours in product(other.by_network, results.by_network):
                cut_to_limit(stored, ours, plan, config, path)
    if config.write_back:
        write_back(config.data, config.write_back + f"_{results.task}" * (len(config.tasks) > 1), plan, measured)
    return results


def _evaluate(config: EvalConfig, datasets: Mapping[str, Dataset], progress: bool) -> Results:
    if config.write_back and not config.data.startswith(FIFTYONE_PREFIXES):
        raise UsageError("write_back needs FiftyOne data")
    for source in (Path(config.data), *map(results_file, config.include)):
        refuse_overwriting(source, config.output / RESULTS_FILE)
    ResultsFolder(config.output).refuse_foreign([RESULTS_FILE, SAMPLES_FILE, *REPORT_FILES])
    included = [redact(Results.load(path)) for path in config.include]
    with hiding_secrets(config.specs):
        plans = make_plans(config, datasets)
        make_folder(config.output)
        by_task = [_measure(config, datasets[plan.evaluator.job.task], plan, included, progress) for plan in plans]
    results, *others = (one for first in by_task for one in first.by_network)
    for one in by_task:
        one.other_networks = []
    results.other_networks = others
    own = results.files()
    for path, other in zip(config.include, included, strict=True):
        include_curves(results, other, path)
    write_sections(results.by_network, config.output, config, beside=own)
    return results
