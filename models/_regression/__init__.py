"""What `Regression` and `Logit` are made of: design matrices, families, Newton steps, starts and findings."""
