# The picture layer with and without the objects layer. The layer that stands alone comes from:
# vcm train configs/train/picture-alone.yaml
task: picture
data: data/kodak
codecs:
  - vcm:model=reports/weights/picture-alone.safetensors
  - vcm:model=vcm/weights/picture.safetensors
  - vcm:model=vcm/weights/picture.safetensors,objects_quality=3
  - vcm:model=vcm/weights/picture.safetensors,objects_quality=6
anchor: vcm:model=reports/weights/picture-alone.safetensors
accuracy_range: [28, 37]
examples: 0
output: runs/picture-alone
