# VVenC medium over MPEG's grid.
task: classification
data: data/imagenet-val
codecs: vvc
examples: 0
output: anchors/results/classification
