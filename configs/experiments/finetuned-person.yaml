# A fine-tuned encoder against the stock one, on images that neither saw. The encoder comes from:
# vcm finetune --task detection --data data/coco-train --classes person -o runs/person.safetensors
task: detection
data: data/coco-val
stored_colours: true
classes: [person]
codecs: [vcm, "vcm:encoder=reports/weights/person.safetensors"]
anchor: vcm
examples: 0
output: runs/finetuned-person
