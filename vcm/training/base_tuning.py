"""Tuning the base's encoder and its machine decoder for the user's network, classes and images, in three stages.

1. The importance map learns where the wanted objects are, from their boxes.
2. The encoder's gains, and how far it closes the gate away from those objects, are searched as a black box.
3. The decoder learns to give the network the features that it has on the originals, from real streams.

The coder does not change, so either end works with the other's stock version.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor, nn

from vcm.codec.bitstream.headers import QUALITY_COUNT, stored_quality
from vcm.codec.blocks.component import TunedEncoder
from vcm.codec.blocks.quality import quality_weights, spread_qualities
from vcm.codec.layers.base.codec import machine_decoder
from vcm.codec.layers.base.coder import BaseCoder, BaseLatent
from vcm.codec.layers.base.decoders import BaseDecoder, BaseDecoderDesign
from vcm.codec.layers.base.network import ImportanceNetwork
from vcm.codec.layers.base.picture import finest_bands, to_picture
from vcm.codec.model import Model, shipped_model
from vcm.codec.wavelet.transform import Bands
from vcm.core.arrays import as_numpy
from vcm.core.errors import UsageError
from vcm.core.losses import object_error
from vcm.core.precision import quick_precision
from vcm.core.registry import STOCK_NETWORKS
from vcm.core.tensors import to_batch
from vcm.training.encoder_search import EncoderSearch
from vcm.training.recipe import ReportPlan
from vcm.training.tuning import FinetuneSettings, TuningRecipe
from vcm.training.tuning_crops import TuningCrop, TuningCrops
from vcm.training.tuning_data import TuningData

_BOXES, _SEARCH, _DECODER = range(3)
_DECODER_RATE = 0.12
"""Of the learning rate."""
_ENCODER_SHARE, _ENCODER_SHARE_FOR_CLASSES = 0.15, 0.5
"""Of the time, when both ends are tuned."""
_FIRST_STRENGTH = 0.6
"""Where the search begins once boxes have been learned, at every quality. It is that of `--regions`."""
_QUALITIES = (2.5, 5.0)
_LEAST_GAIN = 1.01
"""An encoder that seems to gain less is within the noise of the held-out crops."""
_LEAST_HALVED_SIDE = 192


class _Ends(nn.Module):
    def __init__(self, encoder: ImportanceNetwork, decoder: BaseDecoder) -> None:
        super().__init__()
        self.encoder, self.decoder = copy.deepcopy(encoder), copy.deepcopy(decoder)


class _State(nn.Module):
    """All that a checkpoint keeps. `start` holds the logarithms of the bytes and the distortion at `_QUALITIES`."""

    start: Tensor
    lowest_cost: Tensor
    stage: Tensor
    halvings: Tensor

    def __init__(self, start: _Ends, live: _Ends) -> None:
        super().__init__()
        self.best, self.live = copy.deepcopy(start), live
        self.search = EncoderSearch()
        self.register_buffer("start", torch.zeros(2, len(_QUALITIES)))
        for name, value in (("lowest_cost", 1.0), ("stage", _BOXES), ("halvings", 0)):
            self.register_buffer(name, torch.tensor(value))


class BaseTuningRecipe(TuningRecipe[TuningCrop]):
    module: _State

    def __init__(self, settings: FinetuneSettings) -> None:
        self.settings, model = settings, Model(settings.model, device=settings.device)
        if not (spec := settings.network or STOCK_NETWORKS.get(settings.task)):
            raise UsageError(f"the task {settings.task} has no stock network; name one")
        self._spec, base, network = spec, model.current("base"), model.network(spec)
        self._task, self._base = settings.task or network.task, base.module
        if not network.serves(self._task):
            raise UsageError(f"{spec} is a network for {network.task}, not for {self._task}")
        self._data = TuningData(settings, self._task, network)
        self._crops = TuningCrops(settings, self._data, network, model)
        self.notes = [*self._data.notes, *self._crops.notes]
        own, self._start_view = self._base.encoder, base.view
        objects = (own if own.finds_objects else shipped_model().current("base").for_clips.module.encoder).state_dict()
        start = own.with_objects(objects, None if own.finds_objects else [0.0] * QUALITY_COUNT)
        self._start = _Ends(start, self._decoder_in(model)).requires_grad_(False)
        has_boxes = network.serves("detection") and (settings.classes or settings.tune == "encoder")
        strengths = [_FIRST_STRENGTH] * QUALITY_COUNT if has_boxes else None
        live = _Ends(start.with_objects(start.state_dict(), strengths), self._start.decoder)
        live.decoder.requires_grad_(True)
        self.module = _State(self._start, live)
        for part in (self._start, self.module):
            part.to(settings.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        both = _ENCODER_SHARE_FOR_CLASSES if settings.classes else _ENCODER_SHARE
        share = {"encoder": 1.0, "both": both}.get(settings.tune, 0.0)
        self.milestones = (share * settings.box_share if has_boxes else 0.0, share)

    def _decoder_in(self, model: Model) -> BaseDecoder:
        weights = machine_decoder(model, base := model.current("base"), self.settings.decoder, is_clip=False)
        if weights is not base:
            return weights.module
        decoder = BaseDecoder(
            BaseDecoderDesign(name="best", coder=self._base.coder_id, sizes=self._base.design.decoder)
        )
        decoder.network.load_state_dict(self._base.decoder.state_dict())
        return decoder.to(self.settings.device)

    def _stage(self, progress: float) -> int:
        return sum(progress >= end for end in self.milestones)

    def pace(self, progress: float) -> tuple[float, float]:
        stage = self._stage(progress)
        start, end = (0.0, *self.milestones, 1.0)[stage : stage + 2]
        return (progress - start) / (end - start), _DECODER_RATE if stage == _DECODER else 1.0

    def draw(self, count: int, random: np.random.Generator) -> list[TuningCrop]:
        return self._crops.draw(count, random)

    def _coder(self, encoder: Mapping[str, Tensor]) -> BaseCoder:
        return self._base.exact.with_encoder({name: as_numpy(value) for name, value in encoder.items()})

    def _decoded(self, ends: _Ends, latents: Sequence[BaseLatent]) -> Tensor:
        bands = Bands(
            *(torch.cat(band).to(self.settings.device) for band in zip(*map(finest_bands, latents), strict=True))
        )
        qualities = bands.low.new_tensor([one.quality for one in latents])
        with quick_precision(bands.low.device):
            bands = ends.decoder.network(bands, quality_weights(qualities))
        return to_picture(bands, latents[0].source, latents[0].halvings)

    @torch.no_grad()
    def _measured(self, coder: BaseCoder, ends: _Ends, crop: TuningCrop, quality: float) -> tuple[int, float]:
        """Real bytes, and the distortion of what they decode to."""
        payload, latent = coder.encode(crop.pixels, quality, int(self.module.halvings))
        return len(payload), self._crops.distortion(self._decoded(ends, [latent]), [crop]).item()

    def _held_out(self, coder: BaseCoder, ends: _Ends, qualities: Sequence[float] = _QUALITIES) -> np.ndarray:
        """As `_State.start`."""
        figures = [[self._measured(coder, ends, crop, one) for one in qualities] for crop in self._crops.held_out]
        return np.log(np.mean(figures, 0).clip(1e-9)).T

    @cached_property
    def _curve(self) -> tuple[np.ndarray, float]:
        """The starting codec's figures, and the exponent of the power law by which its distortion falls with rate."""
        rates, distortions = start = as_numpy(self.module.start)
        return start, float(np.clip(-np.diff(distortions)[0] / max(np.diff(rates)[0], 1e-3), 0.1, 2))

    def _cost(self, figures: np.ndarray) -> float:
        """The share of the starting codec's bytes that is needed for the same distortion."""
        start, exponent = self._curve
        rates, distortions = figures - start
        return float(np.exp(rates + distortions / exponent).mean())

    @torch.no_grad()
    def initialise(self) -> None:
        """Halve the view if that is cheaper, and its best quality still matches the default one."""
        state, coder = self.module, self._base.exact
        state.start.copy_(torch.from_numpy(start := self._held_out(coder, self._start)))
        if self.milestones[1] and self._crops.view >= 2 * _LEAST_HALVED_SIDE:
            state.halvings.fill_(1)
            best = self._held_out(coder, self._start, [6.0])
            if best[1, 0] <= start[1, -1] and best[0, 0] < start[0, -1]:
                state.lowest_cost.fill_(self._cost(self._held_out(coder, self._start)))
            if state.lowest_cost * _LEAST_GAIN >= 1:
                state.halvings.zero_()
                state.lowest_cost.fill_(1)

    def _box_error(self, batch: Sequence[TuningCrop]) -> Tensor:
        pictures = torch.cat([to_batch(one.pixels) for one in batch]).contiguous().to(self.settings.device)
        logits, *_ = self.module.live.encoder.objects(
            nn.functional.avg_pool2d(pictures, 2 ** int(self.module.halvings))
        )
        return object_error(logits, torch.cat([one.objectness for one in batch]).to(logits))

    def _crop_cost(self, crop: TuningCrop, quality: float, encoder: Mapping[str, Tensor]) -> float:
        start, exponent = self._curve
        usual = [math.exp(np.polyval(np.polyfit(_QUALITIES, row, 1), quality)) for row in start]
        size, distortion = self._measured(self._coder(encoder), self._start, crop, quality)
        return size / usual[0] + distortion / usual[1] / exponent

    def loss(self, batch: Sequence[TuningCrop], progress: float) -> Tensor:
        state = self.module
        state.stage.fill_(stage := self._stage(progress))
        if stage == _BOXES:
            return self._box_error(batch)
        qualities = list(map(stored_quality, spread_qualities(len(batch), "cpu").tolist()))
        if stage == _SEARCH:
            costs = [partial(self._crop_cost, *pair) for pair in zip(batch, qualities, strict=True)]
            return state.search.loss(state.live.encoder, costs)
        coder, halvings = self._coder(state.best.encoder.state_dict()), int(state.halvings)
        latents = [
            coder.encode(one.pixels, quality, halvings)[1] for one, quality in zip(batch, qualities, strict=True)
        ]
        # In logarithms, so that the large errors of low qualities do not drown the others.
        return self._crops.distortion(self._decoded(state.live, latents), batch, jitter=True).log().mean()

    def validate(self) -> dict[str, float]:
        """Also keeps both ends if they are the best so far. The start, whose cost is 1, competes too."""
        state, is_decoder = self.module, self.module.stage == _DECODER
        encoder = state.best.encoder.state_dict() if is_decoder else state.search.weights(state.live.encoder)
        cost = self._cost(self._held_out(self._coder(encoder), state.live))
        if cost * (1 if is_decoder else _LEAST_GAIN) < state.lowest_cost:
            state.lowest_cost.fill_(cost)
            state.best.encoder.load_state_dict(encoder)
            state.best.decoder.load_state_dict(state.live.decoder.state_dict())
        return {"cost": cost, "lowest cost": state.lowest_cost.item()}

    def _save(self, ends: _Ends, view: int | None) -> None:
        settings = self.settings
        encoder = TunedEncoder(
            ends.encoder, self._base.decoder_id, {"task": self._task, "classes": settings.classes}, view
        )
        if settings.tune == "encoder":
            encoder.save(settings.output)
        else:
            ends.decoder.save(settings.output, encoder if settings.tune == "both" else None)

    def export(self) -> None:
        self._save(self.module.best, self._crops.view // 2 if self.module.halvings else self._start_view)

    def has_improved(self) -> bool:
        return bool(self.module.lowest_cost < 1)

    def export_start(self) -> None:
        self._save(self._start, self._start_view)

    def report_plan(self) -> ReportPlan | None:
        if self._task == "retrieval" and not self._data.held_out.labelled:
            return None  # Only classes say what a query should find.
        decoder = self.settings.decoder
        return self._data.report_plan(self._spec, "layer=base", *([f"decoder={decoder}"] if decoder else []))
