"""The default solver against SimOpt, the SMRAS paper, CMA-ES and problems of our own."""
