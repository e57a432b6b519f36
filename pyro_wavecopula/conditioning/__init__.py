"""Draws a model's random effects given its other latents, which removes the funnel between them and their scales.

Throughout, v is the effects and θ the other latents (the hyperparameters), both unconstrained. The *predictor* u is
what the likelihood reads: v itself in a centred model, or v times its scales in a non-centred one. An effect's
*residual* is its distance from its prior's centre, in prior SDs. A *frame* maps θ and near-normal noise η to v.
"""
