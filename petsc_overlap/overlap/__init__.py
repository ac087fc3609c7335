"""Zolotarev's approximation, multishift CG, and the sign and overlap Mats."""
