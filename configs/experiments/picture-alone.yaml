# The picture layer with and without the objects layer. The layer that stands alone comes from:
# vcm train configs/train/picture-alone.yaml
task: picture
data: data/kodak
codecs:
  - vcm:model=reports/weights/picture-alone.safetensors
  - vcm
  - vcm:objects_quality=3
  - vcm:objects_quality=6
anchor: vcm:model=reports/weights/picture-alone.safetensors
accuracy_range: [28, 37]
examples: 0
output: runs/picture-alone
