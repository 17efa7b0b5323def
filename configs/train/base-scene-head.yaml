# The head on the base for classification.
recipe: head
layer: base
network: efficientnet-lite0:split=3
data:
  - photos/imagenet-samples
  - photos/imagen
  - {folder: photos/coco-train, weight: 0.5}
  - {folder: photos/bsds500, weight: 0.5}
output: runs/base-scene-head/base-scene-head.safetensors
width: 32
blocks: 2
long_side: [260, 420]
scales: [0.45, 1.3]
batch: 6
reuse: 2
steps: 8000
bfloat16: true
validation_images: 48
