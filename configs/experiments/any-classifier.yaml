# The base's picture, read by a classifier that no shipped weights were trained on.
task: classification
data: data/imagenet-val
network: hf:google/vit-base-patch16-224
codecs: vcm:layer=base
include: [anchors/results/any-classifier]
join: true
anchor: vvc
examples: 0
output: reports/any-classifier
