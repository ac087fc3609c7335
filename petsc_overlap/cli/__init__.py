"""The `petsc-overlap` program: it reads options, calls the library and prints."""
