# The base's own decoder, trained on. DETR, YOLOv8 and ViT-B/16 judge it, so none of them may teach it.
recipe: base-decoder
name: best
data:
  - {folder: photos/coco-train, weight: 2}
  - {folder: photos/coco-train-300, weight: 2}
  - {folder: photos/osie, weight: 1.5}
  - {folder: photos/bsds500, weight: 0.5}
  - {folder: photos/flickr8k, weight: 0.25}
  - photos/penn-fudan
  - photos/imagenet-samples
  - photos/imagen
output: runs/best-decoder/best-decoder.safetensors
snapshot: snapshots/best-decoder.safetensors
jury:
  seats:
    - {teacher: yolox-nano, traced: true, weight: 3, scales: [0.75, 1.4]}
    - {teacher: "stages:resnet18.a1_in1k,precision=bfloat16", weight: 2, scales: [1.0, 1.6], turn: 0}
    - {teacher: "stages:resnet50.a1_in1k,precision=bfloat16", weight: 1.5, scales: [0.85, 1.35], turn: 1}
    - {teacher: "tokens:facebook/dinov2-small,blocks=6,precision=bfloat16", weight: 1.6, scales: [0.85, 1.15], turn: 2}
  pixel_weight: 0.0004
emphasis: {detector: yolox-nano, background: 0.35}
bfloat16: true
crop: 224
batch: 4
steps: 135000
learning_rate: 0.0004
validation_images: 64
validate_every: 2500
