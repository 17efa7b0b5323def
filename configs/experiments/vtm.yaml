# VVenC medium against VTM, on four small images. data/vtm holds a build of VTM and its cfg folder.
task: picture
data: data/imagenet-val
limit: 4
codecs:
  - vtm:encoder=data/vtm/EncoderApp,decoder=data/vtm/DecoderApp,cfg=data/vtm/cfg/encoder_intra_vtm.cfg,scale=100,qp=27+32+37+42
  - vvc:scale=100,qp=27+32+37+42
examples: 0
output: runs/vtm
