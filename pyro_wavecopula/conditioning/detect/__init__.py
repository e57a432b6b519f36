"""Finds which sites are a hierarchy's effects, and how they are tied to each other."""
