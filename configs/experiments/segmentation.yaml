# The segmentation report. docs/results.md says what the data is.
task: segmentation
data: data/coco-val
codecs: [vcm, answers]
include: anchors/results/segmentation
examples: 0
output: reports/segmentation
