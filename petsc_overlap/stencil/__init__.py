"""The compiled stencil and fused vector updates, and the packed fields they act on."""
