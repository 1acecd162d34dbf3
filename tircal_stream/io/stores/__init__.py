"""Keys and their bytes: in a folder, a zip file, an object store or a zarr-python store."""
