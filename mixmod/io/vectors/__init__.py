"""Polygons, points and rectangles."""
