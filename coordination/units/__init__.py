"""Storage-like units under decision-dependent uncertainty, for every study that dispatches them.

Physical parameters (``physical``, ``table``, ``generate``) become generic storage (``storage``); customers'
behaviour turns that into chance constraints (``behaviour``, ``limits``); ``lp`` and ``statement`` state them as
arrays and in Pyomo; ``simulation`` checks a schedule. Equation numbers are those of Qi et al. (2023).
"""
