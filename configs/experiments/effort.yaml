# Optimising each latent at encode time, against the plain encoder.
task: detection
data: data/coco-val
stored_colours: true
codecs: [vcm, "vcm:effort=1"]
anchor: vcm
examples: 0
output: runs/effort
