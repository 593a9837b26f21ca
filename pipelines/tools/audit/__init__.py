"""An attack on a job's own sketches and noise, with made-up data. It imports no other tool."""
