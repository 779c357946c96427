"""Linear bilevel problems with continuous followers, solved by logic cuts and without any big-M."""
