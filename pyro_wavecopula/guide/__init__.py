"""Joins the family, the target, the warm start and the conditioning, and speaks Pyro's AutoGuide protocol."""
