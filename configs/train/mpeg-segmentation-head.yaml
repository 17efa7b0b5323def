# A head for MPEG's Mask R-CNN X101-FPN on the shipped objects layer. Sized for one 24 GB GPU; run only at toy size so far.
recipe: head
layer: objects
network: detectron2:COCO-InstanceSegmentation/mask_rcnn_X_101_32x8d_FPN_3x
data: photos/train
output: runs/mpeg-segmentation/head.safetensors
report: runs/mpeg-segmentation/head-report
width: 384
blocks: 8
crop: 480
long_side: [560, 800]
steps: 100000
batch: 4
validation_images: 50
validate_every: 5000
device: cuda
