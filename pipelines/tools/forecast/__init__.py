"""What `fastgame plan` can tell from public parameters alone. It imports no other tool."""
