"""Confidence sets: Y − Γ·A/φ(t), for each way of estimating the scale Γ."""
