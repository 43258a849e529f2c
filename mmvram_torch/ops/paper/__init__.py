"""The paper's unfused steps and pipelines."""
