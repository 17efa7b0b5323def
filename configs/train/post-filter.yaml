# The post-filter of the VVC picture.
recipe: post-filter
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
start_from_picture: vcm/weights/trellis-picture.safetensors
output: runs/post-filter/post-filter.safetensors
sizes: {widths: [32, 64, 96], blocks: [1, 2, 2]}
crop: 128
batch: 8
seed: 1
pool: 2400
steps: 16000
learning_rate: 0.0003
bfloat16: true
validation_images: 24
