# The picture report. docs/results.md says what the data is.
task: picture
data: data/kodak
codecs:
  - vcm:picture=alone
  - vcm
  - avif:scale=100
  - webp:scale=100
include: [anchors/results/picture, anchors/results/picture-filtered]
accuracy_range: [28, 37]
examples: 0
output: reports/picture
