"""From users' files to pandapower networks, and from those to the parts of the grid model."""
