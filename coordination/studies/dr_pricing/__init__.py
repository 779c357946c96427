"""A tariff for interruptible load. docs/dr-pricing.md states the model; equation numbers are the paper's."""
