# The objects layer from its linear start: the base for objects.yaml.
# docs/models.md says where the photos come from.
recipe: machine
network: yolox-nano
teacher: yolox-nano-mask
data:
  - {folder: photos/coco-train, weight: 3}
  - {folder: photos/coco-train-300, weight: 3}
  - {folder: photos/osie, weight: 2}
  - {folder: photos/imagen, weight: 1.5}
  - photos/penn-fudan
  - {folder: photos/imagenet-samples, weight: 0.7}
  - {folder: photos/bsds500, weight: 0.7}
  - {folder: photos/flickr8k, weight: 0.35}
  - {folder: photos/davis, weight: 0.1}
output: runs/objects-base/objects.safetensors
sizes: {stride: 16, channels: 192, encoder_width: 80, encoder_blocks: 2, decoder_width: 128, decoder_blocks: 3, prior_width: 144}
lambdas: [26, 11, 4.6, 1.8, 0.65, 0.17]
crop: 256
long_side: [300, 480]
steps: 9600
batch: 8
reuse: 2
validation_images: 160
validate_every: 1600
