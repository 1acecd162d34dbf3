"""The one way to read a raster or a stack of frames.

`opening` turns a file into its planes, through `npy`, `tiff` or `gdal`. A plane applies the file's
no-data value, mask, scale and offset. `quantities` then converts the unit, and removes the values
that cannot be what the raster is said to hold.
"""
