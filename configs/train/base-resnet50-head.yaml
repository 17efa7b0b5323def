# The head on the base for timm's ResNet-50, in place of its stem and first two stages.
recipe: head
layer: base
network: timm:resnet50.a1_in1k,split=layer2,distil_at=layer3.2
data:
  - photos/imagenet-samples
  - photos/imagen
  - {folder: photos/coco-train, weight: 0.5}
  - {folder: photos/bsds500, weight: 0.5}
output: runs/base-resnet50-head/base-resnet50-head.safetensors
width: 96
blocks: 1
long_side: [260, 420]
scales: [0.45, 1.3]
batch: 4
tail_from: 0.5
reuse: 2
steps: 6000
bfloat16: true
validation_images: 48
