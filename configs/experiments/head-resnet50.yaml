# ResNet-50 on the base, through the picture and through a head. The head comes from:
# vcm train configs/train/base-resnet50-head.yaml
task: classification
data: data/imagenet-val
network: timm:resnet50.a1_in1k
codecs: ["vcm:layer=base", "vcm:layer=head,model=runs/base-resnet50-head/base-resnet50-head.safetensors"]
anchor: vcm:layer=base
examples: 0
output: runs/head-resnet50
