"""The grid with an element lost or its load changed."""
