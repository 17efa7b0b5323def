# A classification head on the frozen objects layer, so that streams made for detection also classify.
recipe: head
layer: objects
network: efficientnet-lite0:split=4  # An early split leaves more of the work to the pretrained tail.
data:
  - {folder: photos/imagenet-samples, weight: 5}
  - {folder: photos/imagen, weight: 2}
  - photos/bsds500
output: runs/classification-head/head.safetensors
crop: 256
long_side: [300, 460]
steps: 1200
batch: 8
reuse: 4
learning_rate: 0.002
validation_images: 60
validate_every: 400
