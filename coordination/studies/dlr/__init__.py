"""Which lines to rate dynamically.

Numbers in parentheses are equations of Hajeforosh, Bakhtiari and Bollen: Paper D in Bakhtiari's thesis (Luleå, 2022).
"""
