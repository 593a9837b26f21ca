"""Private answers beside exact ones, none of it private. It imports no other tool."""
