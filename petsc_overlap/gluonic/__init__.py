"""Work on the links: heat bath, smearing, flow and gauge fixing."""
