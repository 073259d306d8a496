"""One file a format. Each lists a file's arrays before it reads any samples."""
