"""Hourly series that behave like a history without repeating it.

After Bakhtiari, Zhong and Alvarez, Paper A in Bakhtiari's thesis (Luleå, 2022). docs/scenarios.md gives the method.
"""
