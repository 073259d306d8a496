"""From the directions of successive frames to tracks. Private."""
