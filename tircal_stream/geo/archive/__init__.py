"""An index of frames, searched by place and time."""
