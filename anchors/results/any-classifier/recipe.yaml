# VVenC medium, scored by a classifier that no shipped weights were trained on.
task: classification
data: data/imagenet-val
network: hf:google/vit-base-patch16-224
codecs: ["vvc:scale=25", "vvc:scale=100", "vvc:scale=50", "vvc:scale=75"]
join: true
examples: 0
output: anchors/results/any-classifier
