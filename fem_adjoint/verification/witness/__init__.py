"""pyadjoint as a witness. One module for each engine tapes its forward problem, and defines ``WITNESS``."""
