"""What ``read_audio`` is made of: a source's bytes, the parts in them, and their samples."""
