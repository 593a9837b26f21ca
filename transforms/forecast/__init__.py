"""What `fastgame plan` and a composite's `explain` tell from public parameters alone."""
