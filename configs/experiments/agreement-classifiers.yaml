# Two libraries' classifiers on the originals, to set beside those libraries' own pipelines.
task: classification
data: data/imagenet-val
network: ["timm:resnet50.a1_in1k", "hf:google/vit-base-patch16-224"]
codecs: answers:precision=5
examples: 0
output: runs/agreement-classifiers
