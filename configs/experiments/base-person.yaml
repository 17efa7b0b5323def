# Two ways to spend the base's bits on one class, against the plain base. The encoder comes from:
# vcm finetune --for machines --network hf:facebook/detr-resnet-50,precision=bfloat16 --data data/coco-train --classes person -o runs/base-person.safetensors
task: detection
data: data/coco-val
stored_colours: true
network: hf:facebook/detr-resnet-50,precision=bfloat16
classes: [person]
codecs:
  - vcm:layer=base
  - vcm:layer=base,regions=yolox-nano,classes=person
  - vcm:layer=base,encoder=runs/base-person.safetensors
anchor: vcm:layer=base
examples: 0
output: runs/base-person
