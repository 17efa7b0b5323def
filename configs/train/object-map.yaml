# The part of the base's importance map that finds objects. DETR, YOLOv8 and ViT-B/16 judge it, so none may teach it.
recipe: object-map
data:
  - {folder: photos/coco-train, weight: 2}
  - {folder: photos/coco-train-300, weight: 2}
  - {folder: photos/osie, weight: 2}
  - {folder: photos/bsds500, weight: 0.7}
  - {folder: photos/flickr8k, weight: 0.6}
  - {folder: photos/imagenet-samples, weight: 0.7}
  - photos/imagen
  - photos/penn-fudan
output: runs/object-map/object-map.safetensors
snapshot: snapshots/object-map.safetensors
detector: yolox-nano
strengths: [0.55, 0.55, 0.55, 0.55, 0.45, 0.25]
bfloat16: true
batch: 8
steps: 40000
learning_rate: 0.0015
validation_images: 400
validate_every: 2000
