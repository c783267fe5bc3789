"""`Consensus`: fitting subsets of the columns, and pooling their clusters."""
