"""The causal variance decomposition of Yu, Liu, Han and Saarela."""
