"""The paper's unfused steps, one launch each."""
