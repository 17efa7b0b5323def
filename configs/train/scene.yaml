# The scene layer: classification.
recipe: machine
network: efficientnet-lite0
data:
  - {folder: photos/imagenet-samples, weight: 5}
  - {folder: photos/imagen, weight: 2}
  - photos/bsds500
  - {folder: photos/coco-train, weight: 0.7}
  - {folder: photos/coco-train-300, weight: 0.7}
  - {folder: photos/osie, weight: 0.7}
  - {folder: photos/flickr8k, weight: 0.1}
output: runs/model/scene.safetensors
sizes: {stride: 32, channels: 192, encoder_width: 128, encoder_blocks: 2, decoder_width: 160, decoder_blocks: 3, prior_width: 96}
lambdas: [44, 20, 8.5, 3.2, 0.9, 0.12]
crop: 224
long_side: [260, 440]
steps: 2400
batch: 8
reuse: 4
feature_weight: 0.05
validation_images: 120
validate_every: 800
