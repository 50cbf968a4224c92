"""Compiled CPU loops over plain arrays. Nothing here is public.

The kernels check no bounds: ``problems`` validates every index before they see it. Only a sparse
matrix's columns, which may still be the user's array, are clamped as they are read.
"""
