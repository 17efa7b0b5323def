# The base's light decoder, under the base's own teachers. DETR, YOLOv8 and ViT-B/16 judge it, so none of them may teach it.
recipe: base-decoder
name: fast
sizes: {widths: [16, 32, 48, 64], down: [1, 1, 1], up: [1, 0, 0]}
data:
  - {folder: photos/coco-train, weight: 2}
  - {folder: photos/coco-train-300, weight: 2}
  - {folder: photos/osie, weight: 1.5}
  - photos/imagenet-samples
  - photos/imagen
output: runs/fast-decoder/fast-decoder.safetensors
start_from: runs/fast-decoder/start.safetensors
snapshot: snapshots/fast-decoder.safetensors
jury:
  seats:
    - {teacher: "yolox-nano:split=backbone", weight: 1.2, scales: [0.75, 1.3]}
    - {teacher: "stages:resnet18.a1_in1k,precision=bfloat16", weight: 2, scales: [1.0, 1.5], turn: 0}
    - {teacher: "stages:resnet50.a1_in1k,precision=bfloat16", weight: 1.5, scales: [0.85, 1.25], turn: 1}
    - {teacher: "tokens:facebook/dinov2-small,blocks=6,precision=bfloat16", weight: 1.6, scales: [0.85, 1.15], turn: 2}
  pixel_weight: 0.0006
emphasis: {detector: yolox-nano, background: 0.35}
bfloat16: true
crop: 192
batch: 3
steps: 6000
learning_rate: 0.0007
validation_images: 24
validate_every: 500
