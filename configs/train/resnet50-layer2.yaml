# A feature layer for a network of another library: ResNet-50, split after its second stage.
recipe: machine
network: timm:resnet50.a1_in1k,split=layer2,distil_at=layer3.2
teacher: timm:resnet50.a1_in1k,split=layer2,distil_at=layer3.2,precision=bfloat16
data:
  - {folder: photos/imagenet-samples, weight: 5}
  - {folder: photos/imagen, weight: 2}
  - photos/bsds500
  - {folder: photos/coco-train, weight: 0.7}
  - {folder: photos/coco-train-300, weight: 0.7}
  - {folder: photos/osie, weight: 0.7}
output: reports/weights/resnet50-layer2.safetensors
sizes: {stride: 8, channels: 64, encoder_width: 96, encoder_blocks: 2, decoder_width: 128, decoder_blocks: 3, prior_width: 48}
lambdas: [1.3, 0.8, 0.5, 0.3, 0.15, 0.06]
crop: 128
long_side: [240, 400]
steps: 1100
batch: 8
reuse: 3
feature_weight: 0.3
learning_rate: 0.0015
validation_images: 64
validate_every: 550
statistics_crops: 160
