"""Small linear algebra, loops, batching and argument checks; nothing of arrays. Private."""
