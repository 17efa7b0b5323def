# The start for mask-head.yaml. Each folder needs COCO JSON with masks.
recipe: mask-head
data: [photos/coco-train, photos/coco-train-300]
output: runs/mask-head-base/mask-head.safetensors
steps: 2400
batch: 6
reuse: 4
learning_rate: 0.002
validation_images: 40
validate_every: 300
