"""SPICE's stages: the basis, the cutoff and its safeguard."""
