# Inter coding with motion for the objects layer, continued from the temporal prior that has none.
recipe: temporal
data:
  - {folder: clips/davis, weight: 10}
  - clips/surveillance
photos: [photos/coco-train, photos/coco-train-300, photos/osie]
synthetic_share: 0.35
synthetic_pan: 6
start_from: vcm/weights/temporal.safetensors
output: runs/temporal-motion/temporal-motion.safetensors
snapshot: snapshots/temporal-motion.safetensors
motion_width: 64
frames: 12
rate_weight: 0.01
bit_price: 0.03
steps: 2000
batch: 3
reuse: 3
learning_rate: 0.0006
validation_images: 16
validate_every: 100
statistics_crops: 150
