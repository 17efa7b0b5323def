# The learned picture for clips against VVenC, in low delay. docs/results.md says what the data is.
task: picture
data: data/clips/labelled
frames: 100
codecs: ["vcm:quality=1+2+3+4", "vvc:scale=100,qp=27+32+37+42", "vvc:filter=picture,scale=100,qp=27+32+37+42"]
anchor: vvc:scale=100,qp=27+32+37+42
examples: 0
output: runs/clips-picture
