"""Scenes with edges, lines and textures that recur nearby."""
