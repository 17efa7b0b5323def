# The base's light decoder, for stills and inter frames. DETR, YOLOv8 and ViT-B/16 judge it, so none of them may teach it.
recipe: base-decoder
name: fast
sizes: {widths: [16, 32, 48, 64], down: [1, 1, 1], up: [1, 0, 0]}
data:
  - {folder: photos/coco-train, weight: 2}
  - {folder: photos/coco-train-300, weight: 2}
  - {folder: photos/osie, weight: 1.5}
  - {folder: photos/bsds500, weight: 0.5}
  - {folder: photos/flickr8k, weight: 0.25}
  - {folder: photos/penn-fudan, weight: 2}
  - photos/imagenet-samples
  - photos/imagen
clips:
  share: 0.65
  data:
    - {folder: clips/davis, weight: 10}
    - clips/surveillance
  photos: [photos/coco-train, photos/coco-train-300, photos/osie, {folder: photos/penn-fudan, weight: 3}]
  synthetic_share: 0.45
  frames: 21
  gaps: [1, 1, 1, 2, 3, 5]
  long_side: [400, 860]
output: runs/fast-decoder/fast-decoder.safetensors
start_from: runs/fast-decoder/start.safetensors
snapshot: snapshots/fast-decoder.safetensors
jury:
  seats:
    - {teacher: yolox-nano, traced: true, weight: 3, scales: [0.7, 1.3]}
    - {teacher: "stages:resnet18.a1_in1k,precision=bfloat16", weight: 2, scales: [0.8, 1.4], turn: 0}
    - {teacher: "stages:resnet50.a1_in1k,precision=bfloat16", weight: 1.5, scales: [0.75, 1.25], turn: 1}
    - {teacher: "tokens:facebook/dinov2-small,blocks=6,precision=bfloat16", weight: 1.6, scales: [0.85, 1.15], turn: 2}
  pixel_weight: 0.0004
emphasis: {detector: yolox-nano, background: 0.35}
bfloat16: true
crop: 192
batch: 4
reuse: 2
steps: 50000
learning_rate: 0.0006
validation_images: 48
validate_every: 2500
