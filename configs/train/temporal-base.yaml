# The temporal prior on short runs of frames: the start for temporal.yaml.
recipe: temporal
model: runs/model/objects.safetensors
data:
  - {folder: clips/davis, weight: 5}
  - clips/surveillance
photos: [photos/coco-train, photos/coco-train-300, photos/osie, photos/penn-fudan]
output: runs/temporal-base/temporal.safetensors
steps: 1280
batch: 4
reuse: 4
learning_rate: 0.0007
validation_images: 16
validate_every: 160
