"""Files, imported only when used.

`_load` reads a recording: `formats` and `text` list a file's arrays, and `shaping` turns one into
snapshots. `sensors` reads positions and gains through the same formats.
"""
