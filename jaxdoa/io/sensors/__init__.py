"""Tables with a row for each sensor: positions and gains."""
