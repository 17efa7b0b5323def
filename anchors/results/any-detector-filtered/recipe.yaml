# VVenC medium through the shipped machine filter, scored by a detector that the filter was not trained on.
task: detection
data: data/coco-val
stored_colours: true
network: onnx:data/yolov8s.onnx
codecs: ["vvc:filter=machines,scale=100", "vvc:filter=machines,scale=25", "vvc:filter=machines,scale=75", "vvc:filter=machines,scale=50"]
join: true
examples: 0
output: anchors/results/any-detector-filtered
