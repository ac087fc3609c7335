"""What the gauge formats share: headers, stored links, checksums and the checks of SU(3)."""
