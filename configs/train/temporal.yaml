# The temporal prior of clips. Long runs show it the stale values that build up between intra frames.
recipe: temporal
model: runs/model/objects.safetensors
data:
  - {folder: clips/davis, weight: 2}
  - clips/surveillance
photos: [photos/coco-train, photos/coco-train-300, photos/osie, photos/penn-fudan]
synthetic_share: 0.1
start_from: runs/temporal-base/temporal.safetensors
output: runs/model/temporal.safetensors
frames: 32
rate_weight: 0.01
bit_price: 0.03
steps: 256
batch: 2
reuse: 4
learning_rate: 0.0003
validation_images: 16
statistics_crops: 50
