"""The public output folder and its files. It may import nothing that holds exact counts."""
