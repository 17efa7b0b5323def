# VVenC, x264 and x265 in low delay, on the labelled clips at about 5 frames a second.
task: detection
data: data/clips/labelled
frames: 150
analysis_fps: 5
network: onnx:data/yolov8s.onnx
codecs:
  - vvc:scale=100+75+50
  - h264:scale=100+50
  - hevc:scale=100+50
  - vvc:filter=machines,scale=100+50
anchor: vvc:scale=100+75+50
examples: 0
output: anchors/results/clips-5fps
