# Two other ways to code for machines, both built on VVenC faster, and plain VVenC faster to measure them against.
task: detection
data: data/coco-val
stored_colours: true
codecs: ["vvc:preset=faster", "vvc-features:preset=faster", "vvc-roi:preset=faster"]
examples: 0
output: anchors/results/rivals
