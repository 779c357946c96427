"""The parts of the command line. Solvers are imported only by the commands that need them."""
