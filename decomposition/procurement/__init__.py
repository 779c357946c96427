"""Bilevel problems in which the leader and each follower buy from the same offers. docs/tso-dso.md has the method."""
