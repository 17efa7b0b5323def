"""What the recipes for inter coding share: their samples come from the real encoder, with the weights so far."""

from typing import Any, Generic, TypeVar

from torch import nn

from vcm.codec.blocks.component import Component
from vcm.codec.wavelet.coefficients import CoefficientCoder
from vcm.codec.wavelet.likelihood import Likelihood
from vcm.training.codebook_fitting import CodebookFitting
from vcm.training.recipe import Recipe, Sample
from vcm.training.runs import Runs, RunSettings

Layer = TypeVar("Layer", bound=Component[Any])


class _Training(nn.Module, Generic[Layer]):
    def __init__(self, layer: Layer) -> None:
        super().__init__()
        self.layer, self.likelihood, self.fitting = layer, Likelihood(), CodebookFitting()


class ClosedLoopRecipe(Recipe[Sample], Generic[Sample, Layer]):
    settings: RunSettings
    module: _Training[Layer]

    def __init__(self, settings: RunSettings, layer: Layer, coder: CoefficientCoder) -> None:
        self.settings, self._runs = settings, Runs(settings, settings.validation_images)
        self.module, self._coder = _Training(layer).to(settings.device), coder
        self._stored: Layer | None = None
        """A step of training must clear it."""

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.layer.continue_from(self.settings.start_from)

    def _stored_layer(self) -> Layer:
        if self._stored is None:
            self._coder.keep(self.module.fitting.codebook(self._coder.states))
            self._stored = self.module.layer.as_stored()
        return self._stored

    def export(self) -> None:
        self.gather_statistics(self.settings.statistics_batches)
        self._stored_layer().save(self.settings.output)
