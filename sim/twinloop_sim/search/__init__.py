"""Finding the best configuration: TOPSIS ranking and the COSIMIA searches."""
