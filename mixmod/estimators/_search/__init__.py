"""`Search`: fitting the candidates, and ranking them."""
