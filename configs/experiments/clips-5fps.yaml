# The base on labelled clips at about 5 frames a second, in low delay. docs/results.md says what the data is.
task: detection
data: data/clips/labelled
frames: 150
analysis_fps: 5
network: onnx:data/yolov8s.onnx
codecs: vcm:layer=base
include: anchors/results/clips-5fps
anchor: vvc:scale=100+75+50
output: runs/clips-5fps
