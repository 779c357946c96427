"""Run studies on a cluster through the Ray Jobs API, from a machine that shares no files with it."""
