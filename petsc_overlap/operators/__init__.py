"""The base of our shell Mats, and the Wilson operator."""
