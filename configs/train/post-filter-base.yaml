# The post-filter's first stage. VVenC's `faster` preset fills a large pool in a tenth of the time.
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
output: runs/post-filter/post-filter-base.safetensors
sizes: {widths: [32, 64, 96], blocks: [1, 2, 2]}
crop: 128
batch: 8
preset: faster
pool: 4000
steps: 11000
bfloat16: true
validation_images: 24
