"""What CSV and JSON share: compression, encodings, and cutting a file into lines."""
