# The detection report. docs/results.md says what the data is.
task: detection
data: data/coco-val
codecs: [vcm, "vvc:preset=faster", "vvc-features:preset=faster", "vvc-roi:preset=faster"]
examples: 0
output: reports/detection
