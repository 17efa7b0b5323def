# The head on the base for search.
recipe: head
layer: base
network: dinov2
data:
  - photos/imagenet-samples
  - photos/imagen
  - {folder: photos/coco-train, weight: 0.5}
  - {folder: photos/bsds500, weight: 0.5}
output: runs/base-search-head/base-search-head.safetensors
width: 80
blocks: 1
long_side: [300, 480]
scales: [0.5, 1.4]
batch: 4
tail_from: 0.65
reuse: 2
steps: 6000
bfloat16: true
validation_images: 48
