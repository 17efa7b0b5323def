# The detection report. docs/results.md says what the data is.
task: detection
data: data/coco-val
stored_colours: true
codecs: [vcm, answers]
include: [anchors/results/detection, anchors/results/rivals]
anchor: vvc
examples: 0
output: reports/detection
