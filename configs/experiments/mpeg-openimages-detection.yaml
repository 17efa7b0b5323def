# MPEG VCM's OpenImages v6 detection condition: Faster R-CNN X101-FPN, and VTM at six QPs and four scales.
# data/mpeg-openimages holds MPEG's detection list and CSV files and the images.
task: detection
data: data/mpeg-openimages
stored_colours: true
network: detectron2:COCO-Detection/faster_rcnn_X_101_32x8d_FPN_3x
codecs:
  - vtm:encoder=EncoderAppStatic,cfg=encoder_intra_vtm.cfg
  - vvc
  - vcm:model=runs/mpeg-detection/layer.safetensors
output: runs/mpeg-openimages-detection
