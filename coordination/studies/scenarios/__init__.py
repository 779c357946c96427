"""Scenarios from a history, set against history that the generator has not seen."""
