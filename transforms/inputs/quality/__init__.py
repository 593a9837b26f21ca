"""Judges whether an input is being read as its owner meant. All that it counts is secret."""
