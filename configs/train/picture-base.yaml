# The picture layer without the objects layer: the start for picture.yaml and picture-alone.yaml.
recipe: picture
data:
  - {folder: photos/osie, weight: 2}
  - {folder: photos/coco-train, weight: 2}
  - {folder: photos/coco-train-300, weight: 2}
  - {folder: photos/bsds500, weight: 2}
  - photos/imagenet-samples
output: runs/picture-base/picture.safetensors
sizes: {prior_widths: [32, 64, 64], restoration_widths: [24, 48, 64]}
crop: 128
steps: 4000
batch: 6
validation_images: 80
validate_every: 500
