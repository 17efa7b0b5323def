# The start of the base's light decoder: it learns the picture of the base's own decoder. fast-decoder.yaml goes on from it.
recipe: base-decoder
name: fast
sizes: {widths: [16, 32, 48, 64], down: [1, 1, 1], up: [1, 0, 0]}
data:
  - {folder: photos/coco-train, weight: 2}
  - {folder: photos/coco-train-300, weight: 2}
  - {folder: photos/osie, weight: 1.5}
  - photos/imagenet-samples
  - photos/imagen
output: runs/fast-decoder/start.safetensors
bfloat16: true
crop: 192
batch: 4
reuse: 4
steps: 4000
learning_rate: 0.002
validation_images: 24
