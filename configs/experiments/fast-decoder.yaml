# The base's two machine decoders, read by a detector that neither was trained on.
task: detection
data: data/coco-val
stored_colours: true
network: onnx:data/yolov8s.onnx
codecs: ["vcm:layer=base,decoder=fast", "vcm:layer=base"]
include: anchors/results/any-detector
join: true
anchor: vvc
examples: 0
output: runs/fast-decoder
