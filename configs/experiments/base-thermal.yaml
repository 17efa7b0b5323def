# The base, tuned for a user's own detector on thermal images. The detector and the encoder come from:
# pip install ./examples/thermal && vcm train examples/thermal/train.yaml
# vcm finetune --for machines --network thermal:weights=runs/thermal/detector.safetensors --data data/hit-uav --classes person,car -o runs/thermal/encoder.safetensors
task: detection
data: data/hit-uav
split: test
limit: 150
network: thermal:weights=runs/thermal/detector.safetensors
classes: [person, car]
codecs: ["vcm:layer=base", "vcm:layer=base,encoder=runs/thermal/encoder.safetensors"]
anchor: vcm:layer=base
examples: 0
output: runs/base-thermal
