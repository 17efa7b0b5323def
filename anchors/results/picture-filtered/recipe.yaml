# VVenC medium at full scale, through the shipped post-filter.
task: picture
data: data/kodak
codecs: vvc:filter=picture,scale=100
examples: 0
output: anchors/results/picture-filtered
