"""Mesh files as arrays. Everything here runs on one rank."""
