"""A machine layer: a task network's features, coded so that its frozen tail can finish the job.

features -> stack -> linear + branch, gated -> latent -> prior -> bytes -> linear + branch -> unstack -> features
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.component import Component
from vcm.codec.blocks.convolutions import Branch
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.entropy.coder import SymbolReader, SymbolWriter
from vcm.codec.entropy.fixed_point import check_exact_arithmetic
from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.features.entropy_model import ExactLatentModel, LatentEntropyModel, Rounding
from vcm.core.interfaces import FeatureShape
from vcm.core.options import Settings, parse_spec
from vcm.core.registry import DEFAULT_NETWORKS
from vcm.core.types import Features, Size


class FeatureSizes(Settings):
    stride: PositiveInt
    """Of the latent, in pixels of the network's input."""
    channels: PositiveInt
    encoder_width: PositiveInt
    encoder_blocks: PositiveInt
    decoder_width: PositiveInt
    decoder_blocks: PositiveInt
    prior_width: PositiveInt


class FeatureDesign(Settings):
    network: str
    """The spec of the network whose front the encoder runs."""
    features: dict[str, FeatureShape]
    sizes: FeatureSizes


def grid(size: Size, stride: int) -> tuple[int, int]:
    """Rows and columns of a map with this stride."""
    return -(-size.height // stride), -(-size.width // stride)


class Stacking(nn.Module):
    """Between named features and one standardised map at the latent's stride."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, shapes: Mapping[str, FeatureShape], stride: int) -> None:
        super().__init__()
        self.shapes, self.stride = dict(sorted(shapes.items())), stride
        self.widths = [shape.channels * max(1, stride // shape.stride) ** 2 for shape in self.shapes.values()]
        self.register_buffer("mean", torch.zeros(1, sum(self.widths), 1, 1))
        self.register_buffer("deviation", torch.ones(1, sum(self.widths), 1, 1))

    def standardise(self, batches: Sequence[Features], size: Size) -> None:
        """Measure each channel's mean and deviation. Call it once, before training."""
        stacked = torch.cat([self.stack(features, size) for features in batches])
        deviation, mean = torch.std_mean(stacked, (0, 2, 3), keepdim=True)
        self.mean.copy_(mean)
        self.deviation.copy_(deviation.clamp(min=deviation.mean().item() / 100 + 1e-4))

    def stack(self, features: Features, size: Size) -> Tensor:
        rows, columns = grid(size, self.stride)
        maps = []
        for name, shape in self.shapes.items():
            x, factor = features[name], max(1, self.stride // shape.stride)
            if shape.stride > self.stride:
                x = F.interpolate(x, scale_factor=float(shape.stride // self.stride))
            if x.shape[2:] != (rows * factor, columns * factor):
                x = F.pad(x, (0, columns * factor - x.shape[3], 0, rows * factor - x.shape[2]), "replicate")
            maps.append(x.permute(0, 2, 3, 1).reshape(len(x), rows, factor, columns, -1).transpose(2, 3).flatten(3))
        return (torch.cat(maps, 3).permute(0, 3, 1, 2) - self.mean) / self.deviation

    def unstack(self, stacked: Tensor, size: Size) -> Features:
        batch, _, rows, columns = stacked.shape
        maps = torch.addcmul(self.mean, stacked, self.deviation).permute(0, 2, 3, 1).split(self.widths, 3)
        features = {}
        for (name, shape), x in zip(self.shapes.items(), maps, strict=True):
            factor = max(1, self.stride // shape.stride)
            x = x.reshape(batch, rows, columns, factor, -1).transpose(2, 3)
            x = x.reshape(batch, rows * factor, columns * factor, -1).permute(0, 3, 1, 2)
            if shape.stride > self.stride:
                x = F.avg_pool2d(x, shape.stride // self.stride, ceil_mode=True)
            height, width = grid(size, shape.stride)
            features[name] = x[:, :, :height, :width].contiguous(memory_format=torch.channels_last)
        return features


def _gain(log_gains: Tensor, weights: Tensor) -> Tensor:
    return (weights @ log_gains).exp()[..., None, None]


class Analysis(nn.Module):
    rate_weight: Tensor
    """How far the quantiser leans towards zero; see `prior.quantise`."""
    log_bit_prices: Tensor
    """What one bit cost at each quality in training, in units of the network's distillation loss."""

    def __init__(self, inputs: int, sizes: FeatureSizes) -> None:
        super().__init__()
        self.linear = nn.Conv2d(inputs, sizes.channels, 1, bias=False)
        self.branch = Branch(inputs, sizes.channels + 1, sizes.encoder_width, sizes.encoder_blocks, expansion=1)
        self.log_gains = nn.Parameter(torch.zeros(QUALITY_COUNT, sizes.channels))
        self.register_buffer("rate_weight", torch.zeros(()))
        self.register_buffer("log_bit_prices", torch.zeros(QUALITY_COUNT))

    def forward(self, stacked: Tensor, weights: Tensor) -> Tensor:
        correction, gate = self.branch(stacked, weights).split(self.linear.out_channels, 1)
        return (self.linear(stacked) + correction) * (2 * gate.sigmoid()) * _gain(self.log_gains, weights)


class Synthesis(nn.Module):
    def __init__(self, outputs: int, sizes: FeatureSizes) -> None:
        super().__init__()
        self.linear = nn.Conv2d(sizes.channels, outputs, 1, bias=False)
        self.branch = Branch(sizes.channels, outputs, sizes.decoder_width, sizes.decoder_blocks, expansion=2)
        self.log_gains = nn.Parameter(torch.zeros(QUALITY_COUNT, sizes.channels))

    def dequantise(self, latent: Tensor, weights: Tensor) -> Tensor:
        """From quantiser steps to values whose scale is the same at every quality."""
        return latent * _gain(-self.log_gains, weights)

    def forward(self, latent: Tensor, weights: Tensor) -> Tensor:
        values = self.dequantise(latent, weights)
        return self.linear(values) + self.branch(values, weights)


class FeatureNetwork(Component[FeatureDesign]):
    """`size` is always that of the network's input, and latents are in quantiser steps."""

    kind = "machine-layer"
    design_class = FeatureDesign

    def __init__(self, design: FeatureDesign) -> None:
        super().__init__(design)
        self.stacking = Stacking(design.features, design.sizes.stride)
        self.encoder = Analysis(sum(self.stacking.widths), design.sizes)
        self.prior = LatentEntropyModel(design.sizes.channels, design.sizes.prior_width, QUALITY_COUNT)
        self.adapter = Synthesis(sum(self.stacking.widths), design.sizes)

    @property
    def role(self) -> str:
        stock = {DEFAULT_NETWORKS["classification"]: "scene", DEFAULT_NETWORKS["detection"]: "objects"}
        return stock.get(parse_spec(self.design.network)[0], "custom")

    @cached_property
    def exact_model(self) -> ExactLatentModel:
        return ExactLatentModel(self.prior)

    def analyse(self, features: Features, size: Size, quality: float | Tensor) -> Tensor:
        return self.encoder(self.stacking.stack(features, size), quality_weights(quality).to(self.device))

    def synthesise(self, latent: Tensor, size: Size, quality: float | Tensor) -> Features:
        stacked = self.adapter(latent.to(self.device), quality_weights(quality).to(self.device))
        return self.stacking.unstack(stacked, size)

    def estimate(self, latent: Tensor, quality: float | Tensor, rounding: Rounding) -> tuple[Tensor, Tensor]:
        """The quantised latent and each sample's bits, differentiably; see `LatentEntropyModel.forward`."""
        weights = quality_weights(quality).to(self.device)
        return self.prior(latent, weights, None, float(self.encoder.rate_weight), rounding)

    def write(self, writer: SymbolWriter, latent: Tensor, quality: float) -> Tensor:
        """Quantise and write a latent, giving the one that the decoder will get."""
        check_exact_arithmetic()
        rate_weight = float(self.encoder.rate_weight)
        return self.exact_model.encode(writer, latent, quality_weights(quality), None, rate_weight) / UNIT

    def compress(self, latent: Tensor, quality: float) -> tuple[bytes, Tensor]:
        writer = SymbolWriter()
        quantised = self.write(writer, latent, quality)
        return writer.finish(), quantised

    def decompress(self, payload: bytes, size: Size, quality: float) -> Tensor:
        check_exact_arithmetic()
        reader = SymbolReader(payload)
        latent = self.exact_model.decode(reader, *grid(size, self.design.sizes.stride), quality_weights(quality))
        reader.finish()
        return latent / UNIT
