"""Shapley values of games whose value is a solve."""
