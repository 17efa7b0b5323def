"""TorchMetrics' LPIPS (Zhang et al., 2018) on VGG-16, with torchvision's weights from the Hugging Face hub."""

from pathlib import Path

from huggingface_hub import hf_hub_download
from safetensors import safe_open
from torch import nn
from torchmetrics.functional.image import lpips

from vcm.core.errors import VcmError
from vcm.system.checkpoints import load_checkpoint

BACKBONE = "timm/vgg16.tv_in1k"


def load_lpips() -> nn.Module:
    try:
        path = hf_hub_download(BACKBONE, "model.safetensors")
    except Exception as error:  # The hub has its own family of network errors.
        cause = " ".join(str(error).split())[:120]
        raise VcmError(f"LPIPS needs {BACKBONE} from the Hugging Face hub, which could not be had: {cause}") from error
    network = lpips._NoTrainLpips(pretrained=False, net="vgg", pnet_rand=True)
    with safe_open(path, "pt") as stored:
        # The library's names end in torchvision's own: the layer's number, then `weight` or `bias`.
        names = {name: ".".join(["features", *name.split(".")[-2:]]) for name in network.net.state_dict()}
        network.net.load_state_dict({ours: stored.get_tensor(theirs) for ours, theirs in names.items()})
    # The library's own loading of its channel weights fails where PyTorch refuses their older layout.
    weights = Path(lpips.__file__).with_name("lpips_models") / "vgg.pth"
    network.load_state_dict(load_checkpoint(weights.read_bytes()), strict=False)
    return network
