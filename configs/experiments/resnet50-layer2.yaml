# A feature layer for timm's ResNet-50, split after its second stage. The layer comes from:
# vcm train configs/train/resnet50-layer2.yaml
task: classification
data: data/imagenet-val
network: timm:resnet50.a1_in1k,split=layer2
codecs:
  - vcm:model=reports/weights/resnet50-layer2.safetensors,quality=1+2+4+6
  - avif:scale=100,quality=10+25+40+60
  - answers
anchor: avif
limit: 120
examples: 0
output: reports/resnet50-layer2
