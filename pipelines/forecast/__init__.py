"""What `fastgame plan` can tell of a job from its public parameters alone."""
