"""Finds what no earlier run has read, of files, tables or a topic, behind one interface."""
