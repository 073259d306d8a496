"""From directions to the signals that came from them. Private."""
