# VVenC medium over MPEG's grid.
task: segmentation
data: data/coco-val
codecs: vvc
examples: 0
output: anchors/results/segmentation
