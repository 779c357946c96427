"""The TSO-DSO flexibility market. ``study.py`` is the way in; docs/tso-dso.md states the model.

Workers import ``feeder.py`` and ``feeder_blocks.py``, so those two import neither Pyomo nor pandapower.
"""
