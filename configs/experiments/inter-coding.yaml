# The objects layer's inter coding, with motion and without, against all intra. docs/results.md says what the data is.
task: detection
data: data/clips/labelled
frames: 150
codecs: ["vcm:intra_period=1", "vcm:model=vcm/weights/temporal.safetensors", vcm]
anchor: vcm:intra_period=1
examples: 0
output: runs/inter-coding
