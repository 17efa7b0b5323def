# The classification report. docs/results.md says what the data is.
task: classification
data: data/imagenet-val
codecs: [vcm, answers]
include: anchors/results/classification
examples: 0
output: reports/classification
