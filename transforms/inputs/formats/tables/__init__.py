"""Finds the files and rows that make up a Delta Lake or Iceberg table."""
