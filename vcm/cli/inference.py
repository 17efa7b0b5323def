"""The `infer` command: on files, archives and pipes, or as a server for cameras."""

from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import vcm
from vcm.api.analysis import analyse_file, kind_of
from vcm.api.streams import streams_in
from vcm.cli.inputs import streams_at
from vcm.cli.jobs import Job, for_each, options_of
from vcm.cli.media import media_in
from vcm.cli.messages import given
from vcm.cli.rows import Rows
from vcm.codec.model import shipped_model
from vcm.core.errors import UsageError
from vcm.core.registry import DEFAULT_NETWORKS
from vcm.data.categories import category_ids
from vcm.system.commands import complain
from vcm.system.files import PIPE, atomic_output, is_device, list_files, refuse_overwriting
from vcm.system.recording import growing_output
from vcm.system.signals import Ending
from vcm.system.times import span

_FLAGS = ("network", "skip_head", "decoder")
_SERVER_FLAGS = ("archive", "segment", "certificate", "key")
_FORMS = {".txt": "mot", ".jsonl": "jsonl", ".ndjson": "jsonl"}


class _NothingReadError(Exception):
    """Abandons the output, once each failure has been named."""


def chooser(
    arguments: Namespace, task: str, model: "vcm.Model | None", least: float, labels: set[str] | None = None
) -> Callable[[vcm.Findings], vcm.Findings]:
    """Keeps the predictions that `--classes` and `--min-score` ask for. `least` and `labels` are their defaults."""
    if arguments.classes:
        spec = arguments.network or DEFAULT_NETWORKS.get(task, DEFAULT_NETWORKS["detection"])
        network = (model or shipped_model()).network(spec)
        labels = {network.categories[number] for number in category_ids(arguments.classes.split(","), network)}
    least = least if arguments.min_score is None else arguments.min_score

    def chosen(found: vcm.Findings) -> vcm.Findings:
        best = found.predictions[:1] if task == "classification" else found.predictions
        kept = [one for one in best if (labels is None or one.label in labels) and one.score >= least]
        return replace(found, predictions=kept)

    return chosen


def _serve(arguments: Namespace, address: str, output: Path) -> bool:
    if arguments.format not in (None, "jsonl") or output.suffix.lower() in (".json", ".txt"):
        raise UsageError("a server writes JSON Lines; give an output that ends in .jsonl, or none")
    for flag in given(arguments, ("start", "end")):
        raise UsageError(f"--{flag} is for files and archives")
    if arguments.segment is not None and not arguments.archive:
        raise UsageError("--segment needs --archive FOLDER, in which to record")
    options, ending, has_lost = options_of(arguments, _FLAGS + _SERVER_FLAGS), Ending(), False
    chosen = chooser(arguments, arguments.task, options["model"], float("-inf"))

    def lose(message: str) -> None:
        nonlocal has_lost
        has_lost = True
        complain(message)

    options["on_connect"] = lambda name: complain(f"{name}: connected")
    with (
        ending,
        vcm.Server(address, arguments.task, stop=ending.is_asked, on_loss=lose, **options) as server,
        growing_output(output) as file,
    ):
        complain(f"listening on {server.address}")
        rows = Rows(file, "jsonl")
        for found in server:
            rows.add({"source": found.source}, chosen(found))
    return has_lost


def _named_inputs(arguments: Namespace) -> dict[Path, tuple[str, bool]]:
    """Each file's name in the rows, and whether it was found in a folder. Among several sources, that is its path."""
    named = {}
    for source in arguments.input:
        if not source.is_dir():
            paths = streams_at(source)
        elif list_files(source, frozenset({".vcm"}), recursive=True):
            paths = streams_in(source, *span(arguments.start, arguments.end))
        else:
            paths = media_in(source, Path(), arguments.task == "tracking")
        for path in paths:
            short = path.name if path == source else path.relative_to(source).as_posix()
            named[path] = short if len(arguments.input) == 1 else path.as_posix(), path != source
    return named


def infer(arguments: Namespace) -> bool:
    sources, output, task = arguments.input, arguments.output or PIPE, arguments.task
    if any(isinstance(source, str) for source in sources):
        if len(sources) > 1:
            raise UsageError("a server listens at one address, and reads nothing else")
        return _serve(arguments, sources[0], output)
    for flag in given(arguments, _SERVER_FLAGS):
        raise UsageError(f"--{flag} is for a server, whose source is tcp://HOST:PORT")
    span(arguments.start, arguments.end)
    named, read = _named_inputs(arguments), list[Path]()
    options = options_of(arguments, (*_FLAGS, "start", "end"))
    form = arguments.format or _FORMS.get(output.suffix.lower(), "json")
    if form == "mot" and (len(named) > 1 or any("image" in kind_of(path, task) for path in named)):
        raise UsageError(f"{output}: MOTChallenge text holds one clip; write JSON for {sources[0]}")
    for path in named:
        refuse_overwriting(path, output)
    chosen = chooser(arguments, task, options["model"], float("-inf"), {"person"} if form == "mot" else None)

    def write(path: Path, findings: Iterable[vcm.Findings]) -> None:
        for found in findings:
            rows.add({"file_name": named[path][0]}, chosen(found))
        read.append(path)

    def work(job: Job[Path]) -> Callable[[], None]:
        findings = analyse_file(job.source, task, keep=named[job.source][1], on_loss=job.lose, **options)
        # A clip is decoded only in its turn, so that its rows need not be held.
        return partial(
            write, job.source, list(findings) if "image" in kind_of(job.source, task) else job.counted(findings)
        )

    # What comes from a pipe cannot be made again, so it is a recording.
    with suppress(_NothingReadError), (growing_output if any(map(is_device, named)) else atomic_output)(output) as file:
        rows = Rows(file, form)
        try:
            # A user's network may not be safe in threads.
            has_failed = for_each(arguments, named, work, in_parallel=not arguments.network)
        finally:
            rows.finish(is_whole=bool(read))
        if not read:
            raise _NothingReadError
    return has_failed
