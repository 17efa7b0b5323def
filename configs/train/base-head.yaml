# A head on the base for your own detector, trained on your own images:
# vcm train base-head.yaml --set network=onnx:best.onnx --data photos -o head.safetensors
recipe: head
layer: base
network: onnx:best.onnx
data: photos
output: runs/base-head/head.safetensors
width: 64
blocks: 1
crop: 192
long_side: [480, 720]
scales: [0.7, 1.2]
batch: 4
reuse: 2
steps: 6000
bfloat16: true
validation_images: 48
