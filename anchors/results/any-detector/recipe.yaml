# VVenC medium, scored by two detectors that no shipped weights were trained on.
task: detection
data: data/coco-val
stored_colours: true
network: ["hf:facebook/detr-resnet-50,precision=bfloat16", "onnx:data/yolov8s.onnx"]
codecs: ["vvc:scale=100", "vvc:scale=25", "vvc:scale=75", "vvc:scale=50"]
join: true
examples: 0
output: anchors/results/any-detector
