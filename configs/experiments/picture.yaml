# The picture report. docs/results.md says what the data is.
task: picture
data: data/kodak
codecs:
  - vcm
  - vcm:picture=vvc,objects_quality=1
  - webp
include: anchors/results/picture
accuracy_range: [28, 37]
examples: 0
output: reports/picture
