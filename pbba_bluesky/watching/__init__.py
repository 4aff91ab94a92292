"""What an operator sees of a run while it goes on: in the terminal, in a plot, and on a page."""
