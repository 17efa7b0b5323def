# A classification head on the frozen objects layer, beside the scene layer and VVC. The head comes from:
# vcm train configs/train/classification-head.yaml
task: classification
data: data/imagenet-val
network: efficientnet-lite0:split=4
codecs: vcm:model=reports/weights/classification-head.safetensors
include: [reports/classification, anchors/results/classification]
examples: 0
output: runs/classification-head
