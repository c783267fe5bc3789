"""Satellite products: a folder of bands, quality layers and metadata as one image."""
