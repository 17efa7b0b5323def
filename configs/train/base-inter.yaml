# Inter coding for the base.
recipe: inter
layer: base
data:
  - {folder: clips/davis, weight: 10}
  - clips/surveillance
photos: [photos/coco-train, photos/coco-train-300, photos/osie]
output: runs/base-inter/base-inter.safetensors
priors: [16, 16, 32]
correctors: [8, 12, 24]
batch: 8
reuse: 3
steps: 6000
validation_images: 16
