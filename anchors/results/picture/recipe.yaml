# VVenC medium over MPEG's grid.
task: picture
data: data/kodak
codecs: vvc
examples: 0
output: anchors/results/picture
