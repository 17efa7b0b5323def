# VVenC medium over MPEG's grid.
task: detection
data: data/coco-val
stored_colours: true
codecs: vvc
examples: 0
output: anchors/results/detection
