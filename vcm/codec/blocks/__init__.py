"""What the networks of all layers are built from: convolution blocks, a U-Net, tiling, and stored weights."""
