"""Best estimates: each provider's own evidence, combined with what the spread of all providers suggests."""
