# The base on clips that are often empty, at their full rate, in low delay. docs/results.md says what the data is.
task: detection
data: data/clips/empty
frames: 300
network: onnx:data/yolov8s.onnx
codecs:
  - vcm:layer=base
  - vvc:scale=100+75+50
  - h264:scale=100+50
anchor: vvc:scale=100+75+50
output: runs/clips-empty
