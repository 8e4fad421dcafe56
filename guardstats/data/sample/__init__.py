"""The domains, and each row's part, weight and cluster."""
