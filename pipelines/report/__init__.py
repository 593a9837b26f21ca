"""One HTML page about a public output folder."""
