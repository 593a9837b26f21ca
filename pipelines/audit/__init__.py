"""An attack on a job's own sketches and noise, with made-up data."""
