# The mask head of the yolox-nano-mask network. Each folder needs COCO JSON with masks.
recipe: mask-head
data: [photos/coco-train, photos/coco-train-300]
start_from: runs/mask-head-base/mask-head.safetensors
output: runs/model/mask-head.safetensors
steps: 1600
batch: 6
reuse: 3
learning_rate: 0.001
seed: 1
validation_images: 40
validate_every: 300
