# The same training as picture.yaml without the objects layer, to measure what that layer saves.
recipe: picture
data:
  - {folder: photos/osie, weight: 2}
  - {folder: photos/coco-train, weight: 2}
  - {folder: photos/coco-train-300, weight: 2}
  - {folder: photos/bsds500, weight: 2}
  - photos/imagenet-samples
start_from: runs/picture-base/picture.safetensors
output: runs/picture-alone/picture.safetensors
sizes: {prior_widths: [32, 64, 64], restoration_widths: [24, 48, 64]}
crop: 192
steps: 400
batch: 4
reuse: 2
learning_rate: 0.0002
seed: 1
validation_images: 80
statistics_crops: 300
