"""From cameras to a server, and into an archive of segments. Nothing here decodes, or needs torch."""
