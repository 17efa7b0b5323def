"""The public functions on images, clips and streams."""
