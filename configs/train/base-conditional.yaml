# The entropy models of the base's inter frames.
recipe: base-inter
data:
  - {folder: clips/davis, weight: 8}
  - clips/surveillance
photos: [photos/coco-train, photos/coco-train-300, photos/osie, photos/penn-fudan]
output: runs/base-conditional/base-conditional.safetensors
snapshot: snapshots/base-conditional.safetensors
widths: [16, 32, 40]
frames: 13
gaps: [1, 1, 1, 2, 3, 5]
long_side: [400, 860]
synthetic_share: 0.3
batch: 10
reuse: 3
steps: 80000
learning_rate: 0.0012
validate_every: 5000
validation_images: 12
