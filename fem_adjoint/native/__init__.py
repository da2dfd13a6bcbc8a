"""The few loops that NumPy cannot express are in C. Like a form, they are compiled on first use and cached."""
