"""Draws a model's effects given its other latents, so that they can widen with their scales."""
