"""The files and databases that figures are exported to."""
