"""The base layer and its enhancement layer as one differentiable module, which the training recipes use too.

x -> wavelet -> gate -> trellis -> latent -> machine decoder -> base_hat
 |                                   | conditions the entropy model
 '-> wavelet ---------> trellis -----'-----> U-Net ------------> x_hat
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self, TypedDict, TypeVar, get_args

import numpy as np
import torch
from torch import Tensor, nn

from vcm.api.images import decode, encode
from vcm.codec.bitstream.container import Layer, Stream
from vcm.codec.bitstream.headers import NO_DECODER, stored_quality
from vcm.codec.blocks.component import Component
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.base.codec import machine_decoder
from vcm.codec.layers.base.coder import BaseLatent, gated, needs_finest, step_size
from vcm.codec.layers.base.decoders import BaseDecoder
from vcm.codec.layers.base.network import BaseNetwork
from vcm.codec.layers.base.picture import in_colour, to_picture
from vcm.codec.layers.interface import DecoderName
from vcm.codec.layers.picture.base_prediction import BasePrediction
from vcm.codec.layers.picture.codec import PictureCodec
from vcm.codec.layers.picture.coder import REFINEMENT_LAMBDA, aims_at
from vcm.codec.layers.picture.network import TrellisPicture, analyse
from vcm.codec.layers.picture.refinement import Refinement
from vcm.codec.layers.table import kind_named
from vcm.codec.model import Model, shipped_model
from vcm.codec.wavelet.correction import Conditioning
from vcm.codec.wavelet.entropy_model import Forecast
from vcm.codec.wavelet.likelihood import Likelihood
from vcm.codec.wavelet.pyramid_scan import RD_LAMBDA, Aim
from vcm.codec.wavelet.transform import Bands
from vcm.core.arrays import as_numpy
from vcm.core.errors import UsageError, unknown
from vcm.core.tensors import tensor_digest, to_batch
from vcm.core.types import Size
from vcm.nn.latents import stacked
from vcm.nn.predictions import batched
from vcm.nn.quantiser import Fitting, PassQuantiser, Rate
from vcm.system.files import PathLike, make_folder

Part = TypeVar("Part", bound=Component[Any])
Qualities = float | Sequence[float] | Tensor

_LOWEST, _HIGHEST = -1.0, 2.0
"""A network's output may overshoot 0..1 a little. Beyond these, a batch is on another scale."""


class Output(TypedDict, total=False):
    base_hat: Tensor
    base_bits: Tensor
    latent: Tensor
    x_hat: Tensor
    bits: Tensor


class CodedBase(NamedTuple):
    levels: list[Bands]
    """In steps, the finest first."""
    size: Size
    rate: Rate


class CodedRefinement(NamedTuple):
    finest: Bands
    rotation: np.ndarray
    rate: Rate


def _copy(part: Part, **changes: str) -> Part:
    """With the precision of its file, and none of the ids and coders that the original has worked out."""
    with torch.random.fork_rng([]):
        twin = type(part)(part.design.model_copy(update=changes))
    twin.load_state_dict(part.stored_tensors())
    return twin


def _check(x: object) -> None:
    if not isinstance(x, Tensor) or x.ndim != 4 or x.shape[1] != 3 or not x.is_floating_point() or not x.numel():
        found = f"{x.dtype} {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
        raise UsageError(f"a batch is a floating-point tensor of N x 3 x H x W in 0..1, not {found}")
    if not _LOWEST <= (least := x.min().item()) <= x.max().item() <= _HIGHEST:
        raise UsageError(f"a batch is in 0..1 and not normalised, but this one runs from {least:.3g} to {x.max():.3g}")


def _stream_bits(size: Size, **rates: Rate) -> Tensor:
    """The lengths of streams with these layers, with the gradients of their rates."""
    lengths = []
    for sample in zip(*(rate.payload_bytes for rate in rates.values()), strict=True):
        payloads = zip(map(kind_named, rates), map(bytes, sample), strict=True)
        layers = tuple(Layer(kind, 1.0, NO_DECODER, payload=payload) for kind, payload in payloads)
        lengths.append(8 * len(Stream(size, layers).to_bytes()))
    smooth = torch.stack([rate.bpp + rate.surprise for rate in rates.values()]).sum(0) * size.pixels
    return smooth.new_tensor(lengths) + (smooth - smooth.detach())


class ScalableCodec(nn.Module):
    """The codec on batches of N x 3 x H x W in 0..1, with a copy of a model's weights to train.

    It quantises for real, in training as in evaluation. Gradients reach the input and every weight.

    Args:
        quality: From 1 to 6, for both layers.
        refinement: Without it there is only the base, which is several times quicker.
        decoder: `fast` or `best`, the network that makes a picture of the base.
        model: Your own weights, to start from.

    Example:
        >>> codec = vcm.nn.ScalableCodec(quality=3)
        >>> out = codec(batch)
        >>> loss = out["bits"].mean() / batch[0, 0].numel() + 800 * F.mse_loss(out["x_hat"], batch)
        >>> streams = codec.compress(batch)
    """

    base: BaseNetwork
    base_decoder: BaseDecoder | None
    """If the base's own is not the one in use."""
    picture: TrellisPicture | None
    refinement: Refinement | None

    def __init__(
        self,
        quality: float = 5,
        *,
        refinement: bool = True,
        decoder: DecoderName | None = None,
        model: Model | None = None,
    ) -> None:
        super().__init__()
        if decoder not in (None, *get_args(DecoderName)):
            raise UsageError(unknown("decoder", str(decoder), get_args(DecoderName)))
        model, self.quality = model or shipped_model(), stored_quality(quality)
        base, upper = model.current("base"), []
        if refinement:
            (header,) = PictureCodec.headers(model, kind_named("refinement"), self.quality, False)
            upper = [model.current("picture-trellis").module, model.named("refinement", header.decoder_id).module]
        self._hold(_copy(base.module), *map(_copy, upper))
        if (restorer := machine_decoder(model, base, decoder, False)) is not base:
            self.base_decoder = _copy(restorer.module)
        self.to(model.device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def _hold(
        self, base: BaseNetwork, picture: TrellisPicture | None = None, refinement: Refinement | None = None
    ) -> None:
        self.base, self.base_decoder, self.picture, self.refinement = base, None, picture, refinement
        self.likelihoods = nn.ModuleList(Likelihood() for _ in range(1 + bool(refinement))).to(base.device)
        self._exported: tuple[str, Model] | None = None

    @classmethod
    def around(
        cls,
        base: BaseNetwork,
        picture: TrellisPicture | None = None,
        refinement: Refinement | None = None,
        likelihood: Likelihood | None = None,
    ) -> Self:
        """For recipes: a codec that shares these very modules. `likelihood` is that of its upper layer."""
        codec = cls.__new__(cls)
        nn.Module.__init__(codec)
        codec._hold(base, picture, refinement)
        codec.likelihoods[-1], codec.quality = likelihood or codec.likelihoods[-1], kind_named("base").default_quality
        return codec

    def code_base(self, picture: Tensor, quality: Tensor, fitting: Fitting | None = None) -> CodedBase:
        """From RGB in 0..255. While a codebook is fitted the finest level is always coded, so that its model learns."""
        quantiser = PassQuantiser(self.base.coder, self._likelihood(0), RD_LAMBDA, fitting)
        source, factors = self.base.analyse(picture, quality)
        kept = (needs_finest(source, factors) | bool(fitting)).to(picture.dtype).view(-1, 1, 1, 1)
        aims, is_finest = gated(source, factors), False

        def aim(level: int, *place: Any) -> Aim:
            nonlocal is_finest
            is_finest = level == 0
            return aims(level, *place)

        def quantise(forecast: Forecast, aim: Aim) -> Tensor:
            if not is_finest:
                return quantiser(forecast, aim)
            return quantiser(forecast._replace(inside=forecast.inside * kept), aim) * kept

        levels = self.base.coder(quantise, source, aim, quality)
        return CodedBase(levels, source.size, quantiser.rate(source, [None] * len(picture), 1))

    def _likelihood(self, layer: int) -> Any:
        return self.likelihoods[layer]

    def base_picture(self, coded: CodedBase, quality: Tensor) -> Tensor:
        """RGB in 0..255."""
        decoder = self.base_decoder.network if self.base_decoder else self.base.decoder
        bands = in_colour(coded.levels).each(lambda band: band * step_size(quality).view(-1, 1, 1, 1))
        return to_picture(decoder(bands, quality_weights(quality)), coded.size)

    def code_refinement(
        self, picture: Tensor, quality: Tensor, bases: Sequence[BaseLatent], fitting: Fitting | None = None
    ) -> CodedRefinement:
        """From RGB in 0..255. The bases condition it in integer arithmetic, so no gradient reaches them from here."""
        assert self.picture and self.refinement
        quantiser = PassQuantiser(self.refinement.tables, self._likelihood(1), REFINEMENT_LAMBDA, fitting)
        with torch.autocast(picture.device.type, enabled=False):
            source, rotation = analyse(picture, quality)
        known = [BasePrediction(*one) for one in zip(bases, rotation.tolist(), quality.tolist(), strict=True)]
        guides = Conditioning(
            list(self.refinement.correctors),
            lambda *place: batched([one.level(*place) for one in known], picture.device),
        )
        finest = self.picture.coder(quantiser, source, aims_at(source), quality, guides)[0]
        return CodedRefinement(finest, rotation, quantiser.rate(source, [one.low for one in known], rotation.shape[1]))

    def _qualities(self, quality: Qualities | None, count: int) -> list[float]:
        given = torch.as_tensor(self.quality if quality is None else quality).flatten().tolist()
        if len(given) not in (1, count):
            raise UsageError(f"give one quality, or one for each of the {count} samples, not {len(given)}")
        return [stored_quality(one) for one in given] * (count // len(given))

    def forward(self, x: Tensor, quality: Qualities | None = None) -> Output:
        """Code a batch, at the module's quality or at one for each sample.

        Returns:
            A dictionary. `base_hat` is the picture for machines and `x_hat` that for people, neither of them clamped.
            `base_bits` is each sample's size with only its base, and `bits` with both layers. `latent` is what
            `read_latent` gives, for a batch. With no refinement, `x_hat` and `bits` are the base's.
        """
        _check(x)
        values, picture = self._qualities(quality, len(x)), x.float().contiguous() * 255
        base = self.code_base(picture, qualities := picture.new_tensor(values))
        out = Output(
            base_hat=self.base_picture(base, qualities) / 255,
            base_bits=_stream_bits(base.size, base=base.rate),
            latent=stacked(base.levels) * (step_size(qualities).view(-1, 1, 1, 1) / 255),
        )
        out["x_hat"], out["bits"] = out["base_hat"], out["base_bits"]
        if self.picture:
            levels = [level.each(lambda band: np.rint(as_numpy(band.float()) * UNIT)) for level in base.levels]
            bases = [
                BaseLatent([Bands(low[[n]], details[[n]]) for low, details in levels], value, base.size, 0)
                for n, value in enumerate(values)
            ]
            upper = self.code_refinement(picture, qualities, bases)
            out["x_hat"] = self.picture.reconstruct(upper.finest, upper.rotation, base.size, qualities) / 255
            out["bits"] = _stream_bits(base.size, base=base.rate, refinement=upper.rate)
        return out

    def save(self, folder: PathLike) -> None:
        """Write the weights as they are now, for `vcm.Model(folder)` and `--model folder`."""
        make_folder(folder := Path(folder))
        parts: list[Component[Any]] = [base := _copy(self.base)]
        if self.base_decoder:
            parts.append(_copy(self.base_decoder, coder=base.coder_id))
        if self.picture and self.refinement:
            picture = _copy(self.picture)
            parts += [picture, _copy(self.refinement, base=base.coder_id, picture=picture.decoder_id.hex())]
        for part in parts:
            part.save(folder / f"{part.kind}.safetensors")

    def as_model(self) -> Model:
        """The weights as they are now, to give as `model` to `vcm.decode`, `vcm.infer` and the others."""
        state = tensor_digest(self.state_dict(), str(self.base.device))
        if self._exported is None or self._exported[0] != state:
            with tempfile.TemporaryDirectory() as folder:
                self.save(folder)
                self._exported = state, Model(folder, device=str(self.base.device))
        return self._exported[1]

    def compress(self, x: Tensor, quality: Qualities | None = None) -> list[bytes]:
        """One ordinary `.vcm` stream for each sample, which is first rounded to 8 bits."""
        _check(x)
        model, uses = self.as_model(), "machines,picture" if self.picture else "machines"
        pairs = zip(x.clamp(0, 1), self._qualities(quality, len(x)), strict=True)
        return [encode(sample, uses, quality=value, model=model) for sample, value in pairs]

    def decompress(self, streams: Sequence[bytes]) -> Output:
        """Decode streams of one size. As in CompressAI, the result is a dictionary with `x_hat`."""
        model, decoder = self.as_model(), self.base_decoder.design.name if self.base_decoder else None
        pictures = [to_batch(decode(stream, model=model, decoder=decoder).pixels) for stream in streams]
        if len({picture.shape for picture in pictures}) != 1:
            raise UsageError("a batch needs one or more streams of one size; vcm.decode takes any stream")
        return Output(x_hat=torch.cat(pictures).to(self.base.device) / 255)
