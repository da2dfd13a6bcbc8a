"""Dot-product, Taylor and pyadjoint checks."""
