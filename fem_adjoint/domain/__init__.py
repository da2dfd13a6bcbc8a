"""Meshes with named parts, and points located in them."""
