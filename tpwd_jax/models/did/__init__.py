"""Ours: treatment effects where trends are parallel only within hidden groups."""
