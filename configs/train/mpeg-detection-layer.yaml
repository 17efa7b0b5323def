# A machine layer for MPEG's Faster R-CNN X101-FPN, coding P2 to P5. Sized for one 24 GB GPU; run only at toy size so far.
recipe: machine
network: detectron2:COCO-Detection/faster_rcnn_X_101_32x8d_FPN_3x
data: photos/train
output: runs/mpeg-detection/layer.safetensors
report: runs/mpeg-detection/layer-report
sizes: {stride: 16, channels: 320, encoder_width: 256, encoder_blocks: 3, decoder_width: 384, decoder_blocks: 6, prior_width: 256}
lambdas: [26, 11, 4.6, 1.8, 0.65, 0.17]
crop: 512
long_side: [900, 1333]
steps: 100000
batch: 4
statistics_crops: 64
validation_images: 100
validate_every: 5000
device: cuda
