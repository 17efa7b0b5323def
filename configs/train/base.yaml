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
  decoder: {widths: [32, 64, 96, 128], down: [1, 2, 3], up: [2, 2, 1]}
jury:
  seats:
    - {teacher: "yolox-nano:split=backbone", weight: 0.8, scales: [0.75, 1.35]}
    - {teacher: "stages:resnet18.a1_in1k,precision=bfloat16", weight: 2, scales: [1.0, 1.6], turn: 0}
    - {teacher: "stages:resnet50.a1_in1k,precision=bfloat16", weight: 2, scales: [0.85, 1.35], turn: 1}
    - {teacher: "tokens:facebook/dinov2-small,blocks=9,precision=bfloat16", weight: 2.5, scales: [0.85, 1.15], turn: 2}
rates: [0.024, 0.78]
lambdas: [48, 0.9]
crop: 192
long_side: [300, 640]
batch: 4
steps: 24000
learning_rate: 0.001
bfloat16: true
validation_images: 24
