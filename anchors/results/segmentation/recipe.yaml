# VVenC medium over MPEG's grid.
task: segmentation
data: data/coco-val
stored_colours: true
codecs: vvc
examples: 0
output: anchors/results/segmentation
