# The perceptual decoder. LPIPS judges it, so VGG-16 may not be a teacher.
recipe: look
look: sharp
data:
  - {folder: photos/cid22-training, weight: 12}
  - {folder: photos/clic2025, weight: 45}
  - {folder: photos/urban100, weight: 8}
  - {folder: photos/osie, weight: 1.5}
  - photos/coco-train
  - photos/coco-train-300
  - photos/bsds500
output: runs/sharp/sharp.safetensors
jury:
  seats:
    - {teacher: "stages:resnet18.a1_in1k,count=2,precision=bfloat16", scales: [1.0, 1.6]}
    - {teacher: "stages:resnet50.a1_in1k,count=2,precision=bfloat16", turn: 0}
    - {teacher: "tokens:facebook/dinov2-small,blocks=3,precision=bfloat16", turn: 1}
  pixel_weight: 0.0003
qualities: [1, 5]
batch: 8
learning_rate: 0.0004
reuse: 3
steps: 6000
bfloat16: true
validation_images: 24
