# VVenC medium over MPEG's grid, in low delay and in random access.
task: tracking
data: data/mot/ADL-Rundle-6
codecs:
  - vvc:configuration=low-delay
  - vvc:configuration=random-access
output: anchors/results/tracking
