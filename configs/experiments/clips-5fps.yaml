# The base on labelled clips at about 5 frames a second, in low delay. docs/results.md says what the data is.
task: detection
data: data/clips/labelled
frames: 150
analysis_fps: 5
network: onnx:data/yolov8s.onnx
codecs:
  - vcm:layer=base
  - vvc:scale=100+75+50
  - h264:scale=100+50
  - hevc:scale=100+50
  - vvc:filter=machines,scale=100+50
anchor: vvc:scale=100+75+50
output: runs/clips-5fps
