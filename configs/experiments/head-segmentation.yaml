# The shipped head on the base, with no pixels decoded.
task: segmentation
data: data/coco-val
stored_colours: true
codecs: vcm:layer=head
include: anchors/results/segmentation
anchor: vvc
examples: 0
output: runs/head-segmentation
