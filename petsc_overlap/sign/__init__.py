"""The sign function: Zolotarev and multishift CG, or Arnoldi if Q is not Hermitian."""
