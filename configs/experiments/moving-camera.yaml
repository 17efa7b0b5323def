# Tracking under a moving camera, by agreement with the original. docs/results.md says what the data is.
task: tracking
data: data/bikes.y4m
codecs: [vcm, "vcm:frame_step=1+2+4", vvc]
output: reports/moving-camera
