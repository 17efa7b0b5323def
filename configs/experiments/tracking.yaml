# Tracking on one clip, which is too little for a BD-rate. docs/results.md says what the data is.
# Every codec has one intra frame in the clip.
task: tracking
data: data/mot/ADL-Rundle-6
codecs:
  - vcm:intra_period=120
  - vcm:intra_period=120,frame_step=1+2+4
  - vvc:intra_period=120
  - vvc:intra_period=120,configuration=random-access
anchor: vvc:intra_period=120
output: runs/tracking
