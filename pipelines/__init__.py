"""Job files and the `fastgame` command."""
