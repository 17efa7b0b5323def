# Denoising from the coefficients. With `--set after_decoding=true`, its rival.
recipe: look
look: denoise
data:
  - {folder: photos/cid22-training, weight: 12}
  - {folder: photos/clic2025, weight: 45}
  - {folder: photos/urban100, weight: 8}
  - {folder: photos/osie, weight: 1.5}
  - photos/coco-train
  - photos/coco-train-300
  - photos/bsds500
output: runs/denoise/denoise.safetensors
qualities: [2.5, 6]
batch: 8
reuse: 3
steps: 6000
bfloat16: true
validation_images: 24
