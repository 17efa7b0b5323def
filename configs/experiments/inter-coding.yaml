# Inter coding against all intra, by detection accuracy.
task: detection
data: data/mot/ADL-Rundle-6
codecs: ["vcm:intra_period=1", vcm]
anchor: vcm:intra_period=1
output: runs/inter-coding
