"""The numerical core: data in blocks, the component contract, and the E- and M-steps."""
