"""The training loop: progress, validation, checkpoints and resume, on one process or under torchrun."""

import io
import json
import os
import pickle
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn
from tqdm import tqdm

from vcm.core.errors import VcmError
from vcm.system.files import make_folder, write_atomically
from vcm.system.progress import progress_bar
from vcm.system.signals import Ending
from vcm.training.optimiser import Optimiser
from vcm.training.recipe import Recipe
from vcm.training.snapshots import load_snapshot, save_snapshot

_BATCHES_PER_DRAW = 8
_CHECKPOINT_SECONDS = 60
_COLD_STEPS = 50
_NOT_DECISIVE = {"steps", "minutes", "device", "bfloat16", "validate_every", "report", "snapshot", "output"}


@dataclass
class History:
    step: int = 0
    seconds: float = 0.0
    validations: list[dict[str, float]] = field(default_factory=list)
    core_seconds: float = 0.0
    """The processor time of the first process, which other jobs on the machine do not inflate."""


class _Objective(nn.Module):
    """The loss as a module's forward pass, which is what DistributedDataParallel wraps."""

    def __init__(self, recipe: Recipe[Any]) -> None:
        super().__init__()
        self.trained = recipe.module
        self._recipe = recipe

    def forward(self, batch: Sequence[Any], progress: float) -> Tensor:
        return self._recipe.loss(batch, progress)


@contextmanager
def _process_group(device: str) -> Iterator[int]:
    """Join torchrun's processes, if any, and give this one's rank."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield 0
        return
    distributed.init_process_group("nccl" if device.startswith("cuda") else "gloo")
    try:
        yield distributed.get_rank()
    finally:
        distributed.destroy_process_group()


def _from_first_process(value: Any) -> Any:
    box = [value]
    if distributed.is_initialized():
        distributed.broadcast_object_list(box)
    return box[0]


class Trainer:
    def __init__(self, recipe: Recipe[Any], show_progress: bool = True) -> None:
        self._recipe, self._settings = recipe, recipe.settings
        self._show_progress = show_progress
        self._checkpoint = self._settings.output.with_suffix(".checkpoint")
        self._optimiser = Optimiser(recipe.module, self._settings.learning_rate, recipe.weight_decay)
        self._cold_since: int | None = None
        self._history = History()

    def run(self) -> History:
        make_folder(self._settings.output.parent)
        with _process_group(self._settings.device) as rank:
            for note in self._recipe.notes if rank == 0 and self._show_progress else ():
                tqdm.write(note, file=sys.stderr)
            self._start(rank)
            self._train(rank)
            if rank == 0:
                self._save()
                self._validate()
                self._recipe.export()
                log = {"settings": self._settings.model_dump(mode="json"), **asdict(self._history)}
                write_atomically(self._settings.output.with_suffix(".log.json"), json.dumps(log, indent=1))
        return self._history

    def finish(self) -> None:
        """Until then, repeating the run goes straight to its end."""
        self._checkpoint.unlink()

    def _start(self, rank: int) -> None:
        saved = _from_first_process((self._read_checkpoint() or self._read_snapshot()) if rank == 0 else None)
        if saved is not None:
            self._recipe.module.load_state_dict(saved["weights"])
            self._history = History(**saved["history"])
            if "optimiser" in saved:
                self._optimiser.load_state_dict(saved["optimiser"])
            else:
                self._cold_since = self._history.step
        elif rank == 0:
            self._recipe.initialise()

    def _train(self, rank: int) -> None:
        history = self._history
        objective: nn.Module = _Objective(self._recipe)
        if distributed.is_initialized():
            objective = nn.parallel.DistributedDataParallel(objective, find_unused_parameters=True)
        began, saved_at = time.monotonic() - history.seconds, time.monotonic()
        began_on_cores = time.process_time() - history.core_seconds
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        show, title = rank == 0 and self._show_progress, self._settings.output.stem
        with Ending() as ending, progress_bar(title, 1.0, show, initial=self._progress(), bar_format=layout) as bar:
            batches = self._batches(rank)
            # A signal waits for the step's end, where the weights and the optimiser's state agree.
            while (progress := _from_first_process(1.0 if ending.is_asked() else self._progress())) < 1:
                batch = next(batches)
                torch.manual_seed(hash((self._settings.seed, history.step, rank)))
                loss = objective(batch, progress)
                if not loss.isfinite():
                    raise VcmError(f"{self._settings.output}: the loss is not finite; lower learning_rate")
                loss.backward()
                place, factor = self._recipe.pace(progress)
                self._optimiser.step(place, factor * self._caution())
                history.step += 1
                history.seconds = time.monotonic() - began
                history.core_seconds = time.process_time() - began_on_cores
                bar.set_postfix_str(f"step {history.step}, loss {loss.item():.3f}", refresh=False)
                bar.update(max(0.0, progress - bar.n))
                if rank == 0 and self._is_due_for_validation(progress):
                    self._validate()
                    self._save()
                    self._save_snapshot()
                if rank == 0 and time.monotonic() - saved_at > _CHECKPOINT_SECONDS:
                    self._save()
                    saved_at = time.monotonic()
            if rank == 0 and ending.is_asked():
                self._save()
            ending.pass_on()

    def _is_due_for_validation(self, progress_before: float) -> bool:
        now = self._progress()
        at_milestone = any(progress_before < share <= now for share in self._recipe.milestones)
        return now < 1 and (at_milestone or self._history.step % self._settings.validate_every == 0)

    def _caution(self) -> float:
        """An optimiser that has lost its state starts with small steps."""
        return 1.0 if self._cold_since is None else min(1.0, (self._history.step + 1 - self._cold_since) / _COLD_STEPS)

    def _progress(self) -> float:
        by_time = self._history.seconds / 60 / self._settings.minutes if self._settings.minutes else 0.0
        return min(1.0, max(self._history.step / self._settings.steps, by_time))

    def _batches(self, rank: int) -> Iterator[list[Any]]:
        """Each round's samples depend only on its number, so a resumed run sees what an unbroken one would."""
        size, reuse = self._settings.batch, self._settings.reuse
        round_number, skipped = divmod(self._history.step, _BATCHES_PER_DRAW * reuse)
        while True:
            random = np.random.default_rng([self._settings.seed, round_number, rank])
            with torch.no_grad():
                samples = [sample for _ in range(_BATCHES_PER_DRAW) for sample in self._recipe.draw(size, random)]
            order = np.concatenate([random.permutation(len(samples)) for _ in range(reuse)]).reshape(-1, size)
            for indices in order[skipped:]:
                yield [samples[index] for index in indices]
            round_number, skipped = round_number + 1, 0

    def _validate(self) -> None:
        torch.manual_seed(self._settings.seed)
        with torch.no_grad():
            figures = self._recipe.validate()
        self._history.validations.append({"step": self._history.step, **figures})
        if self._show_progress:
            tqdm.write(f"step {self._history.step}: " + ", ".join(f"{k} {v:.4g}" for k, v in figures.items()))

    def _decisive_settings(self) -> dict[str, Any]:
        return self._settings.model_dump(mode="json", exclude=_NOT_DECISIVE)

    def _check_settings(self, path: Path, saved: dict[str, Any], named_by: str) -> None:
        for key, value in self._decisive_settings().items():
            if saved.get(key) != value:
                raise VcmError(f"{path}: made with a different {key}; delete it or change the {named_by}")

    def _save_snapshot(self) -> None:
        if self._settings.snapshot:
            facts = {"settings": self._decisive_settings(), "history": asdict(self._history)}
            save_snapshot(self._settings.snapshot, self._recipe.module, facts)

    def _read_snapshot(self) -> dict[str, Any] | None:
        path = self._settings.snapshot
        if path is None or not path.exists():
            return None
        weights, facts = load_snapshot(path)
        self._check_settings(path, facts["settings"], "key snapshot")
        return {"weights": weights, "history": facts["history"]}

    def _save(self) -> None:
        buffer = io.BytesIO()
        state = {
            "settings": self._decisive_settings(),
            "weights": self._recipe.module.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "history": asdict(self._history),
        }
        torch.save(state, buffer)
        write_atomically(self._checkpoint, buffer.getvalue())

    def _read_checkpoint(self) -> dict[str, Any] | None:
        if not self._checkpoint.exists():
            return None
        try:
            saved = torch.load(self._checkpoint, map_location="cpu", weights_only=True)
            settings = saved["settings"]
        except (RuntimeError, pickle.UnpicklingError, EOFError, KeyError, OSError) as error:
            raise VcmError(f"{self._checkpoint}: not a readable checkpoint; delete it to start again") from error
        self._check_settings(self._checkpoint, settings, "output")
        return saved
