# The base layer. DETR, YOLOv8 and ViT-B/16 judge it, so none of them may be a teacher.
recipe: base
data:
  - {folder: photos/coco-train, weight: 2}
  - {folder: photos/coco-train-300, weight: 2}
  - {folder: photos/osie, weight: 1.5}
  - {folder: photos/bsds500, weight: 0.5}
  - photos/imagenet-samples
  - photos/imagen
output: runs/base/base.safetensors
snapshot: snapshots/base.safetensors
sizes:
  gate: [32, 48]
  prior: [16, 32, 64]
  decoder: {widths: [32, 64, 96, 128], down: [1, 1, 2], up: [2, 2, 1]}
jury:
  seats:
    - {teacher: "yolox-nano:split=backbone"}
    - {teacher: "stages:resnet18.a1_in1k,precision=bfloat16", weight: 2, turn: 0}
    - {teacher: "stages:resnet50.a1_in1k,precision=bfloat16", weight: 2, turn: 1}
    - {teacher: "tokens:facebook/dinov2-small,precision=bfloat16", weight: 2, turn: 2}
rates: [0.022, 0.66]
lambdas: [40, 1]
crop: 192
long_side: [300, 640]
batch: 4
steps: 24000
learning_rate: 0.001
bfloat16: true
validation_images: 24
