# Enlargement from the coefficients, against bicubic scaling and against a network that runs after decoding. That rival comes from:
# vcm train configs/train/upscale.yaml --set after_decoding=true -o runs/upscale-rival/rival.safetensors
task: picture
data: data/kodak
codecs: ["look:upscale", "look:upscale,decoder=plain", "look:upscale,model=runs/upscale-rival/rival.safetensors"]
anchor: look:upscale,decoder=plain
examples: 0
output: runs/upscale-results
