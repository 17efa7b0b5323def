"""Measuring images and clips on a Ray cluster that shares no disk with the driver.

Images, clips, labels, the user's model files and cache entries travel with the work, and new entries come back to the
driver's cache. Programs such as VTM, and vcm itself, must be installed on every node.
"""

import os
import socket
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from vcm.core.errors import VcmError
from vcm.core.options import in_file, parse_spec
from vcm.evaluation.cache import Cache, Entry, cache_key
from vcm.evaluation.evaluator import Evaluator
from vcm.evaluation.job import Failure, Job, Measured, Work
from vcm.evaluation.local import one_thread
from vcm.evaluation.runners.local import Finished
from vcm.evaluation.runners.travelling import packed, unpacked
from vcm.evaluation.scorer import runs_on_gpu
from vcm.system.addresses import shown
from vcm.system.cache_folder import cache_folder
from vcm.system.files import digest, list_files, read_bytes, write_atomically

_WEIGHTS = {".safetensors", ".pth", ".pt", ".pkl", ".onnx", ".tar", ".bin", ".ckpt", ".data", ".onnx_data"}
_SHIPPED_SUFFIXES = frozenset({*_WEIGHTS, ".cfg", ".yaml", ".yml", ".json", ".txt"})
_FILE_KEYS = ("classes", "weights", "code")
_MAX_RETRIES = 5
_CONNECT_SECONDS = 10

Files = dict[str, bytes]
Setup = tuple[str, Job, Files, str]

_evaluators: dict[str, Evaluator] = {}


def _with_specs(job: Job, change: Callable[[str], str]) -> Job:
    networks = tuple(replace(setup, spec=setup.spec and change(setup.spec)) for setup in job.networks)
    return replace(job, networks=networks, codecs=tuple(map(change, job.codecs)))


def _members(key: str, path: Path) -> list[Path]:
    """The files that a node needs, if an option's value is this path. A large ONNX model has its weights beside it."""
    if path.is_dir():
        members = list_files(path, _SHIPPED_SUFFIXES)
        # A folder of results may happen to bear a network's name.
        return members if any(one.suffix.lower() in _WEIGHTS for one in members) else []
    if key not in _FILE_KEYS and path.suffix.lower() not in _SHIPPED_SUFFIXES:
        return []
    return [path, *(one for end in (".data", "_data") if (one := path.with_name(path.name + end)).is_file())]


def _portable(job: Job) -> tuple[Job, Files]:
    """The job with the weights, classes and configs that its specs name moved under `{files}`, and their contents."""
    files: Files = {}

    def moved(key: str, text: str) -> str:
        if not os.path.exists(text):  # Unlike Path.exists, this takes any text.
            return text
        path, folder = Path(text), str(len(files))
        members = _members(key, path)
        files.update({f"{folder}/{member.name}": read_bytes(member) for member in members})
        return f"{{files}}/{folder}/{'' if path.is_dir() else path.name}" if members else text

    def rewritten(spec: str) -> str:
        name, options = parse_spec(spec)
        if place := in_file(name):
            name = f"{moved('code', place[0])}:{place[1]}"
        values = {key: [value] if os.path.exists(value) else value.split("+") for key, value in options.items()}
        parts = [f"{key}={'+'.join(moved(key, one) for one in own)}" for key, own in values.items()]
        return f"{name}:{','.join(parts)}" if parts else name

    job = _with_specs(job, rewritten)
    store = cache_folder() / "weights"
    files |= {f"weights/{path.name}": read_bytes(path) for path in store.glob("[!.]*") if path.is_file()}
    return job, files


def _evaluator_on_node(run: str, job: Job, files: Files, expected: str) -> Evaluator:
    if job.run + run not in _evaluators:
        folder = cache_folder() / "cluster" / run
        for name, content in files.items():
            target = cache_folder() / name if name.startswith("weights/") else folder / name
            if not target.exists():
                write_atomically(target, content)
        evaluator = Evaluator(_with_specs(job, lambda spec: spec.replace("{files}", str(folder))), Cache(None))
        if _fingerprint(evaluator) != expected:
            raise VcmError("a Ray node has other weights or encoder versions than the driver; install the same on all")
        _evaluators.clear()
        _evaluators[job.run + run] = evaluator
    return _evaluators[job.run + run]


def _fingerprint(evaluator: Evaluator) -> str:
    return cache_key([([one.identity for one in own.codecs.values()], own.identity) for own in evaluator.scorers])


def _measure_on_node(
    setup: Setup, work: bytes, files: dict[Path, bytes], known: dict[str, Entry]
) -> tuple[Measured, dict[str, Entry]] | str:
    """Gives the result and the new cache entries, or the message of an error that is the user's to fix."""
    try:
        with tempfile.TemporaryDirectory() as folder, one_thread():
            evaluator = _evaluator_on_node(*setup)
            evaluator.cache.memory = dict(known)
            result = evaluator.measure(unpacked(work, files, Path(folder)))
    except VcmError as error:
        return str(error)
    return result, {key: entry for key, entry in evaluator.cache.memory.items() if key not in known}


def _knock(address: str) -> None:
    """Ray itself keeps trying a wrong address for many minutes."""
    host, _, port = address.rpartition("//")[2].rpartition(":")
    if port.isdecimal():
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()


def measure_on_cluster(evaluator: Evaluator, works: Sequence[Work], address: str) -> Finished:
    try:
        ray = import_module("ray")
    except ImportError as error:
        raise VcmError("evaluating on a cluster needs Ray: install vcm with its `ray` extra") from error
    ours = not ray.is_initialized()
    if ours:
        try:
            _knock(address)
            ray.init(address=address, log_to_driver=False, logging_level="ERROR")
        except (OSError, ValueError, RuntimeError) as error:
            raise VcmError(f"{shown(address)}: cannot reach a Ray cluster: {str(error).splitlines()[0]}") from error
    try:
        yield from _spread(ray, evaluator, works)
    except ray.exceptions.RayError as error:
        raise VcmError(
            f"{shown(address)}: the cluster failed; run again to resume: {str(error).strip().splitlines()[-1]}"
        ) from error
    finally:
        if ours:
            ray.shutdown()


def _spread(ray: Any, evaluator: Evaluator, works: Sequence[Work]) -> Finished:
    gpus = int(evaluator.job.device.startswith("cuda") or any(map(runs_on_gpu, evaluator.job.codecs)))
    # Ray holds back for ever a task that no node can run.
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    if gpus and not any(node.get("GPU", 0) >= 1 and node.get("CPU", 0) >= 1 for node in nodes):
        raise VcmError("no node of the Ray cluster has a GPU; start one that has, or evaluate on the CPU")
    job, files = _portable(evaluator.job)
    run = cache_key(repr(job), {name: digest(content) for name, content in files.items()})
    setup = ray.put((run, job, files, _fingerprint(evaluator)))
    remote = ray.remote(num_cpus=1, num_gpus=gpus, max_calls=0, max_retries=_MAX_RETRIES)(_measure_on_node)
    running: dict[Any, int] = {}

    def collect(down_to: int) -> Finished:
        while len(running) > down_to:
            (done,), _ = ray.wait(list(running))
            answer = ray.get(done)
            if isinstance(answer, str):
                raise VcmError(answer)
            for key, entry in answer[1].items():
                evaluator.cache.put(key, entry)
            yield running.pop(done), answer[0]

    last_item = None
    for index, work in enumerate(works):
        try:
            known, complete = evaluator.cached_entries(work)
        except VcmError as error:
            yield index, Failure(str(error))
            continue
        if complete:
            yield index, evaluator.measure(work)
            continue
        if work.item is not last_item:  # A clip's points share one copy of it.
            last_item, contents = work.item, dict[Path, bytes]()
            packed(work, contents)
            shared = ray.put(contents)
        running[remote.remote(setup, packed(work, contents), shared, known)] = index
        yield from collect(2 * max(1, int(ray.cluster_resources().get("CPU", 1))))
    yield from collect(0)
