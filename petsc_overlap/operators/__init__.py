"""The shell Mats: Wilson, sign and overlap, and the algorithms inside them."""
