# Denoising from the coefficients, against plain decoding and against a network that runs after it. That rival comes from:
# vcm train configs/train/denoise.yaml --set after_decoding=true -o runs/denoise-rival/rival.safetensors
task: picture
data: data/kodak
codecs: ["look:denoise", "look:denoise,decoder=plain", "look:denoise,model=runs/denoise-rival/rival.safetensors"]
anchor: look:denoise,decoder=plain
examples: 0
output: runs/denoise-results
