"""Which providers differ, by how much, and in what order: flags, contrasts, rank sets and funnels."""
