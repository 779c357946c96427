"""Day-ahead bids of a virtual power plant. docs/vpp.md states the model."""
