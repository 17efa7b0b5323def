"""Computing in bfloat16 only where that is quicker, so that one config suits every machine."""

import torch


def has_bfloat16(device_type: str) -> bool:
    """Emulated, the type is many times slower than float32. So where torch cannot tell, the answer is no."""
    if device_type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device_type != "cpu" or not hasattr(torch.cpu, "get_capabilities"):
        return False
    return any(torch.cpu.get_capabilities().get(name) for name in ("avx512_bf16", "amx_bf16", "bf16"))


def quick_precision(device: torch.device, bfloat16: bool = True) -> torch.autocast:
    return torch.autocast(device.type, torch.bfloat16, bfloat16 and has_bfloat16(device.type))
