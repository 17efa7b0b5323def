# The base's picture, read by the stock detector, which was one of its teachers.
task: detection
data: data/coco-val
stored_colours: true
codecs: vcm:layer=base
include: anchors/results/detection
anchor: vvc
examples: 0
output: runs/base-detection
