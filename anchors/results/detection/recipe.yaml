# VVenC medium over MPEG's grid.
task: detection
data: data/coco-val
codecs: vvc
examples: 0
output: anchors/results/detection
