"""The ``supply`` of toys runs their ``chunks``, unless ``checkpoints`` hold them already."""
