# The base's picture, read by the stock classifier, which was not among its teachers.
task: classification
data: data/imagenet-val
codecs: vcm:layer=base
include: anchors/results/classification
anchor: vvc
examples: 0
output: runs/base-classification
