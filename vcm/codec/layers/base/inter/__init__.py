"""The base's inter frames: only the area that changed is coded, given the moved frame before and a background."""
