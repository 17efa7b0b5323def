# VVenC medium in low delay at full scale, with the shipped post-filter and without.
task: picture
data: data/clips
frames: 32
codecs: ["vvc:scale=100,qp=27+32+37+42", "vvc:filter=picture,scale=100,qp=27+32+37+42"]
examples: 0
output: anchors/results/clips-picture
