# The base's picture, read by two detectors that no shipped weights were trained on.
task: detection
data: data/coco-val
stored_colours: true
network: ["hf:facebook/detr-resnet-50,precision=bfloat16", "onnx:data/yolov8s.onnx"]
codecs: vcm:layer=base
include: [anchors/results/any-detector, anchors/results/any-detector-filtered]
join: true
anchor: vvc
examples: 0
output: reports/any-detector
