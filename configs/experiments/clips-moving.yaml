# The base and the objects layer on clips from moving cameras, in low delay. docs/results.md says what the data is.
task: detection
data: data/clips/moving
frames: 32
network: ["onnx:data/yolov8s.onnx", yolox-nano]
codecs: ["vcm:layer=base", "vcm:layer=features", vvc, "hevc:preset=medium"]
anchor: vvc
examples: 0
output: runs/clips-moving
