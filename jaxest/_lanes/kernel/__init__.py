"""Runs a small model's cycle of steps inside one GPU kernel, written with Pallas.

`scalarise` turns each block into arithmetic on single numbers, `launch` makes the kernel from that,
and `trial` compares the kernel with XLA before its results count.
"""
