"""Looks for posterior mass that a proposal leaves out: other modes, long tails and plateaus."""
