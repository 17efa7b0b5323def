# The segmentation report. docs/results.md says what the data is.
task: segmentation
data: data/coco-val
stored_colours: true
codecs: [vcm, answers]
include: anchors/results/segmentation
examples: 0
output: reports/segmentation
