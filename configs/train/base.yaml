# The base layer. DETR, YOLOv8 and ViT-B/16 judge it, so none of them may be a teacher or give the emphasis.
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
    - {teacher: "yolox-nano:split=backbone", weight: 1.2, scales: [0.75, 1.3]}
    - {teacher: "stages:resnet18.a1_in1k,precision=bfloat16", weight: 2, scales: [1.0, 1.5], turn: 0}
    - {teacher: "stages:resnet50.a1_in1k,precision=bfloat16", weight: 1.5, scales: [0.85, 1.25], turn: 1}
    - {teacher: "tokens:facebook/dinov2-small,blocks=6,precision=bfloat16", weight: 1.6, scales: [0.85, 1.15], turn: 2}
  pixel_weight: 0.0006
emphasis: {detector: yolox-nano, background: 0.35}
rates: [0.022, 0.75]
lambdas: [20, 0.3]
crop: 256
long_side: [320, 640]
batch: 3
steps: 24000
learning_rate: 0.0007
bfloat16: true
validation_images: 24
validate_every: 500
