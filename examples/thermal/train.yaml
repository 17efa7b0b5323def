# A detector of people and cars in thermal images. It needs `pip install ./examples/thermal`.
recipe: thermal
data: data/hit-uav
output: runs/thermal/detector.safetensors
steps: 2000
learning_rate: 0.0003
validation_images: 48
validate_every: 250
