"""Two-stage stochastic problems: their files, risk measure, decompositions and scenario reduction."""
