"""Private answers beside exact ones. Nothing computed here is private."""
