# The preview, on the trained objects layer.
recipe: preview
objects: runs/model/objects.safetensors
data:
  - {folder: photos/osie, weight: 2}
  - {folder: photos/coco-train, weight: 2}
  - {folder: photos/coco-train-300, weight: 2}
  - {folder: photos/bsds500, weight: 2}
  - photos/imagenet-samples
  - photos/imagen
output: runs/model/preview.safetensors
steps: 3200
batch: 8
reuse: 4
learning_rate: 0.002
validation_images: 80
validate_every: 800
