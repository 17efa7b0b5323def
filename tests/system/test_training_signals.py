"""Training and fine-tuning share one loop, which a signal ends at a step's end."""

import signal
from types import SimpleNamespace

import pytest
import torch

from vcm.system.signals import Interrupted, interruptible
from vcm.training.loop import Trainer
from vcm.training.recipe import TrainingSettings


def test_sigterm_loses_no_step(tmp_path):
    def loss(batch, progress):
        steps.append(round(5 * progress))
        if len(steps) == 3:
            signal.raise_signal(signal.SIGTERM)
        return recipe.module(torch.ones(1)).sum()

    steps = []
    recipe = SimpleNamespace(
        settings=TrainingSettings.model_construct(
            output=tmp_path / "a.safetensors", steps=5, batch=1, learning_rate=0.1
        ),
        module=torch.nn.Linear(1, 1),
        draw=lambda size, _: [0] * size,
        loss=loss,
        weight_decay=0,
        notes=(),
        milestones=(),
        pace=lambda progress: (progress, 1),
        **dict.fromkeys(("initialise", "validate", "export"), dict),
    )
    with pytest.raises(Interrupted), interruptible():
        Trainer(recipe, show_progress=False).run()
    Trainer(recipe, show_progress=False).run()
    assert steps == [0, 1, 2, 3, 4]
