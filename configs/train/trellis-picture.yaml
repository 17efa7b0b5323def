# The picture coded alone. About three fifths of the crops come from lossless photos.
recipe: trellis-picture
data:
  - {folder: photos/cid22-training, weight: 12}
  - {folder: photos/clic2025, weight: 45}
  - {folder: photos/urban100, weight: 8}
  - {folder: photos/osie, weight: 1.5}
  - photos/coco-train
  - photos/coco-train-300
  - photos/bsds500
  - {folder: photos/imagenet-samples, weight: 0.5}
  - {folder: photos/imagen, weight: 0.5}
output: runs/trellis-picture/trellis-picture.safetensors
snapshot: snapshots/trellis-picture.safetensors
prior: {finest: 48, others: 96}
restoration: {widths: [32, 64, 96], blocks: [1, 2, 2]}
crop: 192
batch: 4
steps: 26000
learning_rate: 0.001
bfloat16: true
validation_images: 12
validate_every: 1000
