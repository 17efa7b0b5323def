# Tracking on one clip, which is too little for a BD-rate. docs/results.md says what the data is.
# The low-delay anchor has one intra picture, so ours has one too.
task: tracking
data: data/mot/ADL-Rundle-6
codecs:
  - vcm:intra_period=120
  - vcm:intra_period=120,frame_step=1+2+4
include: anchors/results/tracking
anchor: vvc:configuration=low-delay
output: runs/tracking
