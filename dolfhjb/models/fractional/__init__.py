"""The data of FractionalDiffusion, from what users give to arrays."""
