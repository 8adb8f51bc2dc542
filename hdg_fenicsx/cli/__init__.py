"""The `hdg-fenicsx` command."""
