"""Day-ahead dispatch of a fleet of storage-like units. ``study.py`` is the way in; docs/fleet.md states the model."""
