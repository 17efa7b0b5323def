# DETR-R50 in float32 on the originals, to set beside Transformers' own pipeline.
task: detection
data: data/coco-val
stored_colours: true
network: hf:facebook/detr-resnet-50
codecs: answers:precision=6
examples: 0
output: runs/agreement-detr
