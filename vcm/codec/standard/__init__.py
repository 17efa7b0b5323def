"""VVC and YUV."""
