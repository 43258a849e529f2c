"""The ops behind `sparse_attention`."""
