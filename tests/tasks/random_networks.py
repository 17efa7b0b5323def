"""Making networks with random weights usable."""

import torch


def settle_statistics(network, image):
    """Random deep networks explode or vanish. Scale each convolution to a unit output on the test image."""

    def rescale(module, inputs, output):
        deviation = output.std().clamp(min=1e-12)
        for parameter in module.parameters(recurse=False):
            parameter /= deviation
        return output / deviation

    convolutions = [module for module in network.module.backbone.modules() if isinstance(module, torch.nn.Conv2d)]
    hooks = [module.register_forward_hook(rescale) for module in convolutions]
    network.module.backbone(network.preprocess(image))
    for hook in hooks:
        hook.remove()
    for part in network.module.modules():  # Fewer proposals keep the test quick.
        if hasattr(part, "_post_nms_top_n"):
            part._post_nms_top_n["testing"] = 20
        if hasattr(part, "post_nms_topk"):
            part.post_nms_topk[False] = 20
        if getattr(part, "keypoint_head", None) is not None:
            part.detections_per_img = 2
