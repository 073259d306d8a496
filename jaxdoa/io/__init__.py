"""Readers of recordings. Private, and imported only when used."""
