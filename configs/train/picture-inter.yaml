# Inter coding for the picture.
recipe: inter
layer: picture
data:
  - {folder: clips/davis, weight: 10}
  - clips/surveillance
photos: [photos/coco-train, photos/coco-train-300, photos/osie]
output: runs/picture-inter/picture-inter.safetensors
priors: [24, 32, 48]
correctors: [12, 24, 24]
crop: 192
batch: 8
reuse: 3
steps: 4000
validation_images: 16
