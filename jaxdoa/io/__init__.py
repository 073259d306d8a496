"""Files in and out. Imported only when used."""
