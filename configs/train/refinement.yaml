# The refinement of the shipped base, under the shipped picture's priors.
recipe: refinement
data:
  - {folder: photos/cid22-training, weight: 12}
  - {folder: photos/clic2025, weight: 45}
  - {folder: photos/urban100, weight: 8}
  - {folder: photos/osie, weight: 1.5}
  - photos/coco-train
  - photos/coco-train-300
  - photos/bsds500
output: runs/refinement/refinement.safetensors
widths: [16, 32]
batch: 4
steps: 3000
bfloat16: true
validation_images: 12
validate_every: 500
