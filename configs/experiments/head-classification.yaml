# The shipped head on the base, with no pixels decoded.
task: classification
data: data/imagenet-val
codecs: vcm:layer=head
include: anchors/results/classification
anchor: vvc
examples: 0
output: runs/head-classification
