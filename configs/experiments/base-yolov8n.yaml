# Both ends of the base, tuned for a detector in an ONNX file. The weights come from:
# vcm finetune --for machines --network onnx:data/yolov8n.onnx --data data/coco-train --tune both -o runs/yolov8n.safetensors
task: detection
data: data/coco-val
stored_colours: true
network: onnx:data/yolov8n.onnx
codecs: ["vcm:layer=base", "vcm:layer=base,model=runs/yolov8n.safetensors"]
anchor: vcm:layer=base
examples: 0
output: runs/base-yolov8n
