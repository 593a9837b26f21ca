"""One HTML page about a public output folder. It may import what `reader` may."""
