"""The functions behind `tircal_stream.__all__`. Each command is a thin layer over one."""
