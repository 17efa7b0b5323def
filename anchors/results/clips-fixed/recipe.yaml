# VVenC medium and x265 medium in low delay, on clips from fixed cameras.
task: detection
data: data/clips/fixed
frames: 32
network: ["onnx:data/yolov8s.onnx", yolox-nano]
codecs: ["vvc:scale=50", "vvc:scale=100", "vvc:scale=75", "vvc:scale=25", "hevc:scale=50", "hevc:scale=100", "hevc:scale=75", "hevc:scale=25"]
join: true
examples: 0
output: anchors/results/clips-fixed
