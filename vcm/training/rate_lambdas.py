"""The λ of a rate-distortion loss that covers all qualities."""

from torch import Tensor, nn

from vcm.codec.blocks.quality import quality_weights


class RateLambdas(nn.Module):
    """The price of a bit at each quality, steered so that the rates stay where they are wanted."""

    logarithms: Tensor

    def __init__(self, prices: Tensor) -> None:
        super().__init__()
        self.register_buffer("logarithms", prices.log())

    def forward(self, quality: Tensor) -> Tensor:
        return (quality_weights(quality) @ self.logarithms).exp()

    def steer(self, quality: Tensor, rate_over_wanted: Tensor, speed: float) -> None:
        self.logarithms += speed * (rate_over_wanted.detach() - 1).clamp(max=3) @ quality_weights(quality)
