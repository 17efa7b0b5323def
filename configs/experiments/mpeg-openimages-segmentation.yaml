# MPEG VCM's OpenImages v6 segmentation condition: Mask R-CNN X101-FPN, and VTM at six QPs and four scales.
# data/mpeg-openimages holds MPEG's segmentation list and CSV files, the masks and the images.
task: segmentation
data: data/mpeg-openimages
stored_colours: true
network: detectron2:COCO-InstanceSegmentation/mask_rcnn_X_101_32x8d_FPN_3x
codecs:
  - vtm:encoder=EncoderAppStatic,cfg=encoder_intra_vtm.cfg
  - vvc
  - vcm:model=runs/mpeg-segmentation/layer.safetensors
output: runs/mpeg-openimages-segmentation
