# Search by DINOv2-small from the base, through its picture and through the head.
task: retrieval
data: data/imagenet-val
codecs: ["vcm:layer=base", "vcm:layer=head"]
include: [anchors/results/retrieval]
join: true
anchor: vvc
examples: 0
output: reports/search
