"""What all readers share: the raw layout, CF attributes, times and cubes of counts."""
