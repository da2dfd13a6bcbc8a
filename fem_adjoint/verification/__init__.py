"""Independent checks of the derivatives. Only this part imports pyadjoint."""
