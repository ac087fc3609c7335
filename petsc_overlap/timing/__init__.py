"""How fast this machine runs the stencil and the sign function."""
