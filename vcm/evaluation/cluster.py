"""Measuring images on a Ray cluster that shares no disk with the driver.

Images, labels, the user's model files and cache entries travel with the work, and new entries come back to the
driver's cache. Programs such as VTM, and vcm itself, must be installed on every node.
"""

import socket
import tempfile
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from vcm.core.errors import VcmError
from vcm.core.options import parse_spec
from vcm.data.dataset import Item
from vcm.evaluation.cache import Cache, Entry, cache_key
from vcm.evaluation.evaluator import Evaluator, ImageResult, Job, Unreadable
from vcm.evaluation.local import Finished, one_thread
from vcm.system.files import cache_folder, digest, list_files, read_bytes, write_atomically

_SHIPPED_SUFFIXES = frozenset({".safetensors", ".pth", ".pt", ".pkl", ".onnx", ".cfg", ".yaml"})
_MAX_RETRIES = 5
_CONNECT_SECONDS = 10
_evaluators: dict[str, Evaluator] = {}

Files = dict[str, bytes]


def _portable(job: Job) -> tuple[Job, Files]:
    """The job with the weights and configs that its specs name moved under `{files}`, and their contents."""
    files: Files = {}

    def moved(text: str) -> str:
        path = Path(text)
        if not text or len(text) > 1000 or not path.exists():
            return text
        members = list_files(path, _SHIPPED_SUFFIXES) if path.is_dir() else [path] * (path.suffix in _SHIPPED_SUFFIXES)
        folder = str(len(files))
        files.update({f"{folder}/{member.name}": read_bytes(member) for member in members})
        return f"{{files}}/{folder}/{'' if path.is_dir() else path.name}" if members else text

    def rewritten(spec: str) -> str:
        name, options = parse_spec(spec)
        parts = [f"{key}={'+'.join(map(moved, value.split('+')))}" for key, value in options.items()]
        return f"{name}:{','.join(parts)}" if parts else name

    job = replace(job, network=job.network and rewritten(job.network), codecs=tuple(map(rewritten, job.codecs)))
    store = cache_folder() / "weights"
    files |= {f"weights/{path.name}": read_bytes(path) for path in store.glob("[!.]*") if path.is_file()}
    return job, files


def _evaluator_on_node(run: str, job: Job, files: Files, expected: str) -> Evaluator:
    if run not in _evaluators:
        folder = cache_folder() / "cluster" / run
        for name, content in files.items():
            target = cache_folder() / name if name.startswith("weights/") else folder / name
            if not target.exists():
                write_atomically(target, content)
        codecs = tuple(spec.replace("{files}", str(folder)) for spec in job.codecs)
        network = job.network and job.network.replace("{files}", str(folder))
        evaluator = Evaluator(replace(job, network=network, codecs=codecs), Cache(None))
        if _fingerprint(evaluator) != expected:
            raise VcmError("a Ray node has other weights or encoder versions than the driver; install the same on all")
        _evaluators.clear()
        _evaluators[run] = evaluator
    return _evaluators[run]


def _fingerprint(evaluator: Evaluator) -> str:
    return cache_key(evaluator.identities, evaluator.network_identity)


def _item_files(item: Item) -> list[Path]:
    masks = [one.segmentation for one in item.instances if isinstance(one.segmentation, Path)]
    return [item.path, *([item.label_map] if item.label_map else []), *masks]


def _measure_on_node(
    setup: tuple[str, Job, Files, str], item: Item, contents: list[bytes], known: dict[str, Entry]
) -> tuple[ImageResult | Unreadable, dict[str, Entry]] | str:
    """Gives the result and the new cache entries, or the message of an error that is the user's to fix."""
    try:
        with tempfile.TemporaryDirectory() as folder, one_thread():
            evaluator = _evaluator_on_node(*setup)
            evaluator.cache.memory = dict(known)
            copies = {path: Path(folder, str(number), path.name) for number, path in enumerate(_item_files(item))}
            for path, content in zip(_item_files(item), contents, strict=True):
                write_atomically(copies[path], content)
            instances = [
                replace(one, segmentation=copies[one.segmentation]) if isinstance(one.segmentation, Path) else one
                for one in item.instances
            ]
            local = replace(
                item, path=copies[item.path], label_map=item.label_map and copies[item.label_map], instances=instances
            )
            result = evaluator.measure(local)
    except VcmError as error:
        return str(error)
    return result, {key: entry for key, entry in evaluator.cache.memory.items() if key not in known}


def _knock(address: str) -> None:
    """Ray itself keeps trying a wrong address for many minutes."""
    host, _, port = address.rpartition("//")[2].rpartition(":")
    if port.isdecimal():
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()


def measure_on_cluster(evaluator: Evaluator, items: Sequence[Item], address: str) -> Generator[Finished, None, None]:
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
            raise VcmError(f"{address}: cannot reach a Ray cluster: {str(error).splitlines()[0]}") from error
    try:
        yield from _spread(ray, evaluator, items)
    except ray.exceptions.RayError as error:
        raise VcmError(
            f"{address}: the cluster failed; run again to resume: {str(error).strip().splitlines()[-1]}"
        ) from error
    finally:
        if ours:
            ray.shutdown()


def _spread(ray: Any, evaluator: Evaluator, items: Sequence[Item]) -> Iterator[Finished]:
    job, files = _portable(evaluator.job)
    run = cache_key(repr(job), {name: digest(content) for name, content in files.items()})
    setup = ray.put((run, job, files, _fingerprint(evaluator)))
    gpus = int(job.device.startswith("cuda"))
    remote = ray.remote(num_cpus=1, num_gpus=gpus, max_calls=0, max_retries=_MAX_RETRIES)(_measure_on_node)
    running: dict[Any, int] = {}

    def collect(down_to: int) -> Iterator[Finished]:
        while len(running) > down_to:
            (done,), _ = ray.wait(list(running))
            answer = ray.get(done)
            if isinstance(answer, str):
                raise VcmError(answer)
            for key, entry in answer[1].items():
                evaluator.cache.put(key, entry)
            yield running.pop(done), answer[0]

    for index, item in enumerate(items):
        try:
            known, complete = evaluator.cached_entries(item.read())
        except VcmError as error:
            yield index, Unreadable(str(error))
            continue
        if complete:
            yield index, evaluator.measure(item)
            continue
        running[remote.remote(setup, item, [read_bytes(path) for path in _item_files(item)], known)] = index
        yield from collect(2 * max(1, int(ray.cluster_resources().get("CPU", 1))))
    yield from collect(0)
