"""The TSO-DSO flexibility market. ``study.py`` is the way in; docs/tso-dso.md states the model.

Workers import ``feeder.py``, ``linear_feeder.py`` and ``feeder_blocks.py``, so those do not import pandapower.
"""
