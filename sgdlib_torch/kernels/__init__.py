"""Compiled CPU loops over plain arrays. Nothing here is public.

The kernels check no bounds: ``problems`` validates every index before they see it.
"""
