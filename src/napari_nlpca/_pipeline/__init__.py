"""One frame's way from the detector's units through a method, and back. See `frame`."""
