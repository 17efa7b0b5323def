# ResNet-50 on the base, through its shipped head and through the picture.
task: classification
data: data/imagenet-val
network: timm:resnet50.a1_in1k
codecs: ["vcm:layer=base", "vcm:layer=head"]
anchor: vcm:layer=base
examples: 0
output: runs/head-resnet50
