# The machine decoder for VVC's pictures. Its jury is the base's.
recipe: machine-filter
data:
  - {folder: photos/coco-train, weight: 2}
  - {folder: photos/coco-train-300, weight: 2}
  - {folder: photos/osie, weight: 1.5}
  - {folder: photos/bsds500, weight: 0.5}
  - photos/imagenet-samples
  - photos/imagen
output: runs/machine-filter/machine-filter.safetensors
jury:
  seats:
    - {teacher: "yolox-nano:split=backbone", weight: 1.2, scales: [0.75, 1.3]}
    - {teacher: "stages:resnet18.a1_in1k,precision=bfloat16", weight: 2, scales: [1.0, 1.5], turn: 0}
    - {teacher: "stages:resnet50.a1_in1k,precision=bfloat16", weight: 1.5, scales: [0.85, 1.25], turn: 1}
    - {teacher: "tokens:facebook/dinov2-small,blocks=6,precision=bfloat16", weight: 1.6, scales: [0.85, 1.15], turn: 2}
  pixel_weight: 0.0006
long_side: [200, 640]
batch: 4
pool: 2000
steps: 4000
learning_rate: 0.0005
bfloat16: true
validation_images: 12
validate_every: 500
