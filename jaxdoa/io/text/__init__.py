"""Tables of numbers in text: lines, cells, layout, header, rows, and then their meaning."""
