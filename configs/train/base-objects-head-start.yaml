# The start of base-objects-head.yaml, with the trunk as the fast decoder has it.
recipe: head
layer: base
network: yolox-nano-mask:split=first
data:
  - {folder: photos/coco-train, weight: 2}
  - {folder: photos/coco-train-300, weight: 2}
  - {folder: photos/osie, weight: 1.5}
  - {folder: photos/bsds500, weight: 0.5}
  - photos/imagenet-samples
  - photos/imagen
output: runs/base-objects-head/start.safetensors
tune_trunk: false
width: 32
blocks: 2
crop: 192
long_side: [330, 520]
scales: [0.4, 1.0]
batch: 6
reuse: 2
steps: 12000
bfloat16: true
validation_images: 48
