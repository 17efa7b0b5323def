# VVenC medium, searched by DINOv2-small.
task: retrieval
data: data/imagenet-val
codecs: ["vvc:scale=25", "vvc:scale=50", "vvc:scale=75", "vvc:scale=100"]
join: true
examples: 0
output: anchors/results/retrieval
